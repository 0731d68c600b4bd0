// Package settings fills in the flags that a command line left out: from the environment, and then from a file.
package settings

import (
	"fmt"
	"strings"

	"github.com/spf13/pflag"
	"go.yaml.in/yaml/v3"

	"github.com/sluice-lb/sluice/internal/format/yamlfile"
)

const maxFileBytes = 1 << 20

// Variable is the name in the environment of a flag: SLUICE_DATA_DIR for --data-dir.
func Variable(flag string) string {
	return "SLUICE_" + strings.ToUpper(strings.ReplaceAll(flag, "-", "_"))
}

// FromEnvironment sets each flag that is still unset and whose variable is not empty.
func FromEnvironment(flags *pflag.FlagSet, getenv func(string) string) (err error) {
	flags.VisitAll(func(flag *pflag.Flag) {
		name := Variable(flag.Name)
		value := getenv(name)
		// Kubernetes sets SLUICE_ETCD_PORT so, wherever a service is called sluice-etcd.
		isServiceLink := strings.HasSuffix(name, "_PORT") && strings.HasPrefix(value, "tcp://")
		if err == nil && !flag.Changed && value != "" && !isServiceLink {
			if err = set(flag, strings.Split(value, ",")...); err != nil {
				err = fmt.Errorf("%s: %w", name, err)
			}
		}
	})
	return err
}

// FromFile sets each flag that is still unset and that a YAML file names.
// Any other name is an error, unless ignore allows it.
func FromFile(flags *pflag.FlagSet, path string, ignore func(name string) bool) error {
	data, err := yamlfile.Read(path, maxFileBytes)
	if err != nil {
		return err
	}
	if err := apply(flags, data, ignore); err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	return nil
}

func apply(flags *pflag.FlagSet, data []byte, ignore func(name string) bool) error {
	fields, err := yamlfile.Parse(data)
	if err != nil {
		return err
	}
	seen := map[string]bool{}
	for _, field := range fields {
		name := strings.ReplaceAll(field.Name, "_", "-")
		flag := flags.Lookup(name)
		switch {
		case seen[name]:
			return fmt.Errorf("line %d: %s is set twice", field.Line, name)
		case flag == nil && !ignore(name):
			return fmt.Errorf("line %d: no setting is called %.40q; the names are those of the flags", field.Line, field.Name)
		case flag != nil && !flag.Changed:
			if err := setFromNode(flag, field.Value); err != nil {
				return err
			}
		}
		seen[name] = true
	}
	return nil
}

func setFromNode(flag *pflag.Flag, node *yaml.Node) error {
	items := []*yaml.Node{node}
	if node.Kind == yaml.SequenceNode {
		items = node.Content
	}
	var values []string
	for _, item := range items {
		text, err := yamlfile.Text(item)
		if err != nil {
			return fmt.Errorf("%w, for %s", err, flag.Name)
		}
		values = append(values, text)
	}
	if err := set(flag, values...); err != nil {
		return fmt.Errorf("line %d: %s: %w", node.Line, flag.Name, err)
	}
	return nil
}

// set gives a flag that must be repeated its values one by one, and any other all of them with commas between.
func set(flag *pflag.Flag, values ...string) error {
	if list, ok := flag.Value.(pflag.SliceValue); ok && flag.Value.Type() == "stringArray" {
		flag.Changed = true
		return list.Replace(values)
	}
	value := strings.Join(values, ",")
	err := flag.Value.Set(value)
	if err != nil && flag.Value.Type() == "bool" {
		return fmt.Errorf("%.40q: want true or false", value)
	}
	flag.Changed = err == nil
	return err
}
