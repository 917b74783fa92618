package show

import (
	"strings"

	"coppice/apptree"
)

const criticalLegend = "* critical: its application restarts with it\n"

// walk visits names and their members depth first. branch is the line drawing that
// goes before the name.
func walk(names []apptree.Name, members func(apptree.Name) []apptree.Name, visit func(name apptree.Name, branch string)) {
	var below func(parent apptree.Name, indent string)
	below = func(parent apptree.Name, indent string) {
		list := members(parent)
		for i, name := range list {
			branch, more := "├─ ", "│  "
			if i == len(list)-1 {
				branch, more = "└─ ", "   "
			}
			visit(name, indent+branch)
			below(name, indent+more)
		}
	}
	for _, name := range names {
		visit(name, "")
		below(name, "")
	}
}

func label(branch string, name apptree.Name, critical bool) cell {
	c := cell{text: branch + text(name).text}
	if critical {
		c.text += " *"
	}
	return c
}

// Definition returns the tree of a definition, without commands and env values.
func (s Style) Definition(def *apptree.Definition) string {
	var roots []apptree.Name
	for _, root := range def.Roots {
		roots = append(roots, root.Name)
	}
	members := func(name apptree.Name) []apptree.Name {
		if app := def.Apps[name]; app != nil {
			return app.Members
		}
		return nil
	}
	var rows [][]cell
	legend := ""
	walk(roots, members, func(name apptree.Name, branch string) {
		n := def.Node(name)
		if n.Critical {
			legend = criticalLegend
		}
		row := []cell{label(branch, name, n.Critical)}
		if p := n.Process; p != nil {
			row = append(row, text(p.Kind), list(p.Hosts), list(p.Needs), list(p.After))
		} else {
			row = append(row, text(n.App.Order), cell{}, list(n.App.Needs), list(n.App.After))
		}
		rows = append(rows, row)
	})
	return s.table([]string{"NAME", "KIND", "HOSTS", "NEEDS", "AFTER"}, rows) + legend +
		"\nhosts: " + list(def.HostOrder).text + "\ndeciders: " + list(def.Cluster.Deciders).text + "\n"
}

func list[T ~string](names []T) cell {
	words := make([]string, len(names))
	for i, name := range names {
		words[i] = string(name)
	}
	return text(strings.Join(words, ", "))
}
