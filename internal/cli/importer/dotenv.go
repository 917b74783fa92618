package importer

import (
	"os"
	"regexp"
	"strconv"
	"strings"

	"coppice/internal/run/envfile"
)

// readDotEnv returns the first port, and whether the file exists. It takes only PORT
// from the file, so that its secrets stay out of the definition.
func readDotEnv(r *report, path string, otherwise int) (port int, found bool) {
	// A folder of this name is usually a Python environment.
	if info, err := os.Stat(path); os.IsNotExist(err) || err == nil && info.IsDir() {
		return otherwise, false
	}
	entries, err := envfile.DotenvEntries(path)
	if err != nil {
		r.fail(place{path, 1}, "the .env beside the Procfile cannot be used: %v", err)
	}
	var portEntry envfile.Entry
	for _, entry := range entries {
		noteOtherReadings(r, place{path, entry.Line}, entry)
		if entry.Name == "PORT" {
			portEntry = entry
		}
	}
	if portEntry.Name == "" {
		return otherwise, true
	}
	if port, err = strconv.Atoi(portEntry.Value); err != nil || port < 1 || port > lastPort {
		r.fail(place{path, portEntry.Line}, "PORT in this file is not a port; write a number from 1 to %d", lastPort)
	}
	return port, true
}

// noteOtherReadings notes a line that foreman or honcho reads otherwise. The two differ
// from each other, and nothing says which of them the file was written for.
func noteOtherReadings(r *report, at place, entry envfile.Entry) {
	if entry.Name == "" {
		r.note(at, "this line sets no variable, and is skipped")
		return
	}
	var others []string
	for _, tool := range []struct {
		name string
		read func(line string) (value string, set bool)
	}{{"foreman", foremanValue}, {"honcho", honchoValue}} {
		if value, set := tool.read(entry.Text); !set {
			others = append(others, tool.name+" skips the line")
		} else if value != entry.Value {
			others = append(others, tool.name+" "+howItDiffers(entry.Value, value))
		}
	}
	if len(others) > 0 {
		r.urge(at, `%s may get another value than before: %s; all read NAME="value" alike, alone on its line`, entry.Name, strings.Join(others, ", and "))
	}
}

// howItDiffers compares another tool's value with the one that Coppice reads, and shows neither.
func howItDiffers(ours, theirs string) string {
	switch {
	case strings.Count(theirs, "#") > strings.Count(ours, "#"):
		return "takes the comment as part of it"
	case strings.Count(theirs, "#") < strings.Count(ours, "#"):
		return "cuts it at #"
	case strings.Join(strings.Fields(theirs), "") == strings.Join(strings.Fields(ours), ""):
		return "treats its blanks otherwise"
	}
	return "treats its quotes or backslashes otherwise"
}

var (
	foremanLine = regexp.MustCompile(`^\w+=(?:'(.*)'|"(.*)"|(.*))$`)
	anyEscape   = regexp.MustCompile(`\\(.)`)
)

// foremanValue takes the rest of the line as it is, unless quotes enclose all of it.
func foremanValue(line string) (value string, set bool) {
	parts := foremanLine.FindStringSubmatch(line)
	if parts == nil {
		return "", false
	}
	return parts[1] + anyEscape.ReplaceAllString(strings.ReplaceAll(parts[2], `\n`, "\n"), "$1") + parts[3], true
}

var (
	honchoLine    = regexp.MustCompile(`^\s*[A-Za-z_]\w*\s*=((?:[^#'"\\]|\\.|'[^']*'|"(?:[^"\\]|\\.)*")*)(?:#.*)?$`)
	honchoEscapes = strings.NewReplacer(`\n`, "\n", `\t`, "\t")
)

// honchoValue splits the line as a shell does, up to any # outside quotes, and joins the
// words without blanks.
func honchoValue(line string) (value string, set bool) {
	parts := honchoLine.FindStringSubmatch(line)
	if parts == nil {
		return "", false
	}
	words, _ := splitCommand(parts[1])
	return honchoEscapes.Replace(strings.Join(words, "")), len(words) > 0
}
