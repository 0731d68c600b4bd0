package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/sluice-lb/sluice/internal/cluster/tablestore"
	"github.com/sluice-lb/sluice/internal/render/termtext"
)

func newBackupCommand() *cobra.Command {
	var place storeFlags
	command := &cobra.Command{
		Use:   "backup FILE",
		Short: "Save the overrides, history, learnt model and table to a file",
		Long: `Save all that a fleet keeps in etcd to FILE, or to standard output for "-".
It asks a running optimizer, unless --data-dir or --etcd says where to read. It changes nothing there.`,
		Example: `  sluice backup fleet.backup
  sluice backup fleet.backup --data-dir /var/lib/sluice
  sluice backup fleet.backup --etcd http://127.0.0.1:2379`,
		Args: cobra.ExactArgs(1),
		RunE: func(command *cobra.Command, args []string) error {
			if err := place.check(command); err != nil {
				return badInput(err)
			}
			ctx, cancel := context.WithTimeout(command.Context(), place.timeout)
			defer cancel()
			taken, err := place.take(ctx, command.ErrOrStderr())
			if err != nil {
				return err
			}
			file, err := taken.Encode()
			if err != nil {
				return err
			}
			out := command.OutOrStdout()
			if args[0] == "-" {
				_, err = out.Write(file)
				out = command.ErrOrStderr()
			} else {
				err = saveBackup(args[0], file)
			}
			if err != nil {
				return fmt.Errorf("write the backup to %s: %w", args[0], err)
			}
			return printBackup(out, place.json, "Saved", taken, taken.Table.GetGeneration())
		},
	}
	place.register(command)
	return command
}

func newRestoreCommand() *cobra.Command {
	var (
		place     storeFlags
		onlyCheck bool
	)
	command := &cobra.Command{
		Use:   "restore FILE",
		Short: "Replace the overrides, history, learnt model and table from a backup",
		Long: `Replace all that a fleet keeps in etcd with what 'sluice backup' saved in FILE, or "-" for standard input.
It goes through a running optimizer, unless --data-dir or --etcd says where to write.
A damaged backup is refused before anything changes.`,
		Example: `  sluice restore fleet.backup --check
  sluice restore fleet.backup
  sluice restore fleet.backup --data-dir /var/lib/sluice`,
		Args: cobra.ExactArgs(1),
		RunE: func(command *cobra.Command, args []string) error {
			if err := place.check(command); err != nil {
				return badInput(err)
			}
			saved, err := loadBackup(args[0], command.InOrStdin())
			if err != nil {
				return badInput(fmt.Errorf("%s: %w; nothing was changed", args[0], err))
			}
			if onlyCheck {
				return printBackup(command.OutOrStdout(), place.json, "Checked", saved, saved.Table.GetGeneration())
			}
			ctx, cancel := context.WithTimeout(command.Context(), place.timeout)
			defer cancel()
			generation, err := place.restore(ctx, saved)
			if err != nil {
				return err
			}
			return printBackup(command.OutOrStdout(), place.json, "Restored", saved, generation)
		},
	}
	place.register(command)
	command.Flags().BoolVar(&onlyCheck, "check", false, "only check the file, and say what it holds")
	return command
}

// saveBackup leaves an earlier file whole unless the new one is safely on disk.
func saveBackup(path string, content []byte) error {
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return os.WriteFile(path, content, 0o600) // A pipe or a device must not be replaced.
	}
	file, err := os.CreateTemp(filepath.Dir(path), filepath.Base(path)+".partial")
	if err != nil {
		return err
	}
	defer func() { _ = os.Remove(file.Name()) }()
	_, err = file.Write(content)
	if err = errors.Join(err, file.Sync(), file.Close()); err != nil {
		return err
	}
	return os.Rename(file.Name(), path)
}

func loadBackup(path string, in io.Reader) (*tablestore.Backup, error) {
	if path != "-" {
		file, err := os.Open(path)
		if err != nil {
			return nil, errors.Unwrap(err)
		}
		defer func() { _ = file.Close() }()
		in = file
	}
	return tablestore.ReadBackup(in)
}

// printBackup says what a backup holds. generation is that of its table, where it is now.
func printBackup(out io.Writer, asJSON bool, verb string, b *tablestore.Backup, generation uint64) error {
	drained, pins, frozen := append([]string{}, b.Overrides.GetDrained()...), len(b.Overrides.GetPins()), b.Overrides.GetFrozen()
	if asJSON {
		return json.NewEncoder(out).Encode(struct {
			MadeAt     time.Time `json:"made_at"`
			Generation uint64    `json:"generation"`
			Drained    []string  `json:"drained"`
			Pins       int       `json:"pins"`
			Frozen     bool      `json:"frozen"`
			History    []uint64  `json:"history"`
			Learnt     bool      `json:"learnt"`
		}{b.MadeAt, generation, drained, pins, frozen, append([]uint64{}, b.History...), b.HasLearnt()})
	}
	yesOrNo := map[bool]string{true: "yes", false: "no"}
	table := "none"
	if b.Table != nil {
		table = fmt.Sprint("generation ", generation)
	}
	_, err := fmt.Fprintf(out, "%s the backup of %s.\n\nTable:         %s\nHistory:       %d kept\nDrained:       %s\nPins:          %d\nFrozen:        %s\nLearnt model:  %s\n",
		verb, b.MadeAt.Format(time.RFC3339), table, len(b.History), cmp.Or(termtext.Safe(strings.Join(drained, ", ")), "none"), pins, yesOrNo[frozen], yesOrNo[b.HasLearnt()])
	return err
}
