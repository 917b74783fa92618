package cli

import (
	"fmt"

	"github.com/spf13/cobra"

	"coppice/apptree"
	"coppice/internal/sys/plain"
)

// outline is a definition under --json. It holds no command and no env value.
type outline struct {
	Cluster    string           `json:"cluster"`
	Digest     string           `json:"digest"`
	Hosts      []outlineHost    `json:"hosts"`
	Deciders   []outlineHost    `json:"deciders"`
	Roots      []apptree.Name   `json:"roots"`
	Apps       []outlineApp     `json:"apps"`
	Processes  []outlineProcess `json:"processes"`
	StartOrder []apptree.Name   `json:"start_order"`
}

type outlineHost struct {
	Name apptree.HostName `json:"name"`
}

type outlineNode struct {
	Name     apptree.Name   `json:"name"`
	Critical bool           `json:"critical"`
	Needs    []apptree.Name `json:"needs"`
	After    []apptree.Name `json:"after"`
}

type outlineApp struct {
	outlineNode
	Members []apptree.Name `json:"members"`
	Order   apptree.Order  `json:"order"`
}

type outlineProcess struct {
	outlineNode
	Kind  apptree.Kind       `json:"kind"`
	Hosts []apptree.HostName `json:"hosts"`
}

func checkCommand(c *console) *cobra.Command {
	return &cobra.Command{
		Use:   "check FILE",
		Short: "Check a definition, and print its tree",
		Args:  arguments(1, 1),
		RunE: func(_ *cobra.Command, args []string) error {
			def, err := readFirstDefinition(args[0])
			if err == nil {
				err = def.CheckTimeouts()
			}
			if err != nil {
				return err
			}
			return c.print(outlineOf(def), fmt.Sprintf("%s is valid\n\n%s", plain.Line(args[0]), c.style.Definition(def)))
		},
	}
}

func outlineOf(def *apptree.Definition) outline {
	o := outline{
		Cluster: def.Cluster.Name, Digest: def.Digest(), Hosts: outlineHosts(def.HostOrder), Deciders: outlineHosts(def.Cluster.Deciders),
		Roots: []apptree.Name{}, Apps: []outlineApp{}, Processes: []outlineProcess{}, StartOrder: def.StartOrder(),
	}
	for _, root := range def.Roots {
		o.Roots = append(o.Roots, root.Name)
	}
	for _, n := range def.Nodes {
		if p := n.Process; p != nil {
			o.Processes = append(o.Processes, outlineProcess{outlineNode{n.Name, n.Critical, nonNil(p.Needs), nonNil(p.After)}, p.Kind, p.Hosts})
		} else {
			o.Apps = append(o.Apps, outlineApp{outlineNode{n.Name, n.Critical, nonNil(n.App.Needs), nonNil(n.App.After)}, n.App.Members, n.App.Order})
		}
	}
	return o
}

func outlineHosts(names []apptree.HostName) []outlineHost {
	hosts := make([]outlineHost, len(names))
	for i, name := range names {
		hosts[i].Name = name
	}
	return hosts
}
