package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
)

// cache is a folder with the results of earlier runs. Each holds only for the
// test binary that gave it, so the folder never has to be cleared.
type cache string

// load leaves the value alone if there is no usable file: the work is then done again.
func load[T any](c cache, name string, value *T) {
	var stored T
	if data, err := os.ReadFile(filepath.Join(string(c), name)); err == nil && json.Unmarshal(data, &stored) == nil {
		*value = stored
	}
}

func store[T any](c cache, name string, value T) error {
	data, err := json.Marshal(value)
	return errors.Join(err, os.WriteFile(filepath.Join(string(c), name), data, 0o600))
}

// verdicts holds the results of one mutant, by the suite's folder.
type verdicts map[string]verdict

type verdict struct {
	Binary string
	// Killer is the trial that failed. Without one, Passed has those that did not.
	Killer string
	Passed []string
}

func (c cache) survey(ctx context.Context, b *binary) (err error) {
	var earlier struct {
		Binary string
		Trials []trial
	}
	name := filepath.Base(b.path) + ".json"
	if load(c, name, &earlier); earlier.Binary != b.digest {
		earlier.Binary = b.digest
		if earlier.Trials, err = b.survey(ctx); err != nil {
			return err
		}
	}
	b.trials = earlier.Trials
	return store(c, name, earlier)
}

// killer returns the trial that fails with the mutant, or nothing if it survives.
func (c cache) killer(ctx context.Context, m mutant, binaries []*binary, seeds int) (killer string, err error) {
	known := verdicts{}
	load(c, m.id()+".json", &known)
	earlier := maps.Clone(known)
	defer func() { err = errors.Join(err, store(c, m.id()+".json", known)) }()

	// What killed it in an earlier build most likely does so again.
	for _, onlyEarlierKiller := range []bool{true, false} {
		for _, b := range binaries {
			v := known[b.dir]
			if v.Binary != b.digest {
				v = verdict{Binary: b.digest}
			}
			for _, t := range b.trialsFor(m, seeds) {
				if v.Killer != "" || slices.Contains(v.Passed, t.Name) || onlyEarlierKiller && t.Name != earlier[b.dir].Killer {
					continue
				}
				killed, err := b.kills(ctx, t, m)
				if err != nil {
					return "", err
				}
				if killed {
					v.Killer, v.Passed = t.Name, nil
				} else {
					v.Passed = append(v.Passed, t.Name)
				}
				known[b.dir] = v
			}
			if v.Killer != "" {
				return fmt.Sprintf("%s of %s", v.Killer, b.dir), nil
			}
		}
	}
	return "", nil
}
