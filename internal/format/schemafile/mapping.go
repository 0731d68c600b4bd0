package schemafile

import (
	"fmt"

	"go.yaml.in/yaml/v3"
)

type entry struct{ key, value *yaml.Node }

// resolve follows an alias and charges for the visit. It returns nil once a limit is passed.
func (d *decoder) resolve(n *yaml.Node) *yaml.Node {
	line := n.Line
	if n.Kind == yaml.AliasNode {
		n = n.Alias
	}
	d.values += 1 + len(n.Value)/64
	switch {
	case d.fatal != nil:
	case d.depth > maxDepth:
		d.fatal = &Mistake{Line: line, Message: fmt.Sprintf("nested more than %d deep, or an anchor contains itself", maxDepth)}
	case d.values > d.maxValues:
		d.fatal = tooManyOnceExpanded(line)
	default:
		return n
	}
	return nil
}

// entries lists a mapping's pairs, without duplicates or aliases and with merge keys applied.
func (d *decoder) entries(n *yaml.Node, at *Path) []entry {
	list := make([]entry, 0, len(n.Content)/2)
	lines := map[string]int{}
	var merged []*yaml.Node
	for i := 0; i+1 < len(n.Content); i += 2 {
		key, value := n.Content[i], d.resolve(n.Content[i+1])
		if key.Kind == yaml.AliasNode || len(key.Value) >= 64 {
			key = d.resolve(key)
		}
		if d.fatal != nil {
			return nil
		}
		switch first, repeated := lines[key.Value]; {
		case key.Kind != yaml.ScalarNode:
			d.skip(key.Line, at, value, "expected a name as key, found "+describe(key))
		case key.Tag == "!!merge" && value.Kind == yaml.SequenceNode:
			merged = append(merged, value.Content...)
		case key.Tag == "!!merge":
			merged = append(merged, value)
		case repeated:
			d.skip(key.Line, at, value, fmt.Sprintf("duplicate key %s, first on line %d; keep one", Quote(key.Value), first))
		default:
			lines[key.Value] = key.Line
			list = append(list, entry{key, value})
		}
	}
	// The mapping's own keys win, then those of earlier sources.
	for _, source := range merged {
		for _, e := range d.mergedEntries(source, at) {
			d.values++
			if _, overridden := lines[e.key.Value]; !overridden {
				lines[e.key.Value] = e.key.Line
				list = append(list, e)
			}
		}
	}
	return list
}

func (d *decoder) mergedEntries(source *yaml.Node, at *Path) []entry {
	if source = d.resolve(source); source == nil {
		return nil
	}
	if source.Kind != yaml.MappingNode {
		d.skip(source.Line, at, source, `"<<" merges mappings, found `+describe(source))
		return nil
	}
	d.depth++
	defer func() { d.depth-- }()
	return d.entries(source, at)
}

func describe(n *yaml.Node) string {
	switch {
	case n.Kind == yaml.MappingNode:
		return "a mapping"
	case n.Kind == yaml.SequenceNode:
		return "a list"
	case isNull(n):
		return "no value"
	}
	return Quote(n.Value)
}
