package ocf

import (
	"cmp"
	"encoding/xml"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"
)

// longestSuggestion caps a timeout in meta-data, since a failover may have to wait it out.
const longestSuggestion = time.Hour

// metaData is what an agent says of itself. Its methods take nil for an agent that says nothing.
type metaData struct {
	Parameters []parameter   `xml:"parameters>parameter"`
	Actions    []actionEntry `xml:"actions>action"`
}

type parameter struct {
	Name       string    `xml:"name,attr"`
	Required   string    `xml:"required,attr"`
	Deprecated *struct{} `xml:"deprecated"`
	Content    struct {
		Default string `xml:"default,attr"`
	} `xml:"content"`
}

type actionEntry struct {
	Name    Action `xml:"name,attr"`
	Timeout string `xml:"timeout,attr"`
	Role    string `xml:"role,attr"`
	Depth   string `xml:"depth,attr"`
}

// isPlain reports whether the entry is for the call that Coppice makes: it promotes
// nothing, and asks for no deeper check.
func (a actionEntry) isPlain() bool {
	return cmp.Or(a.Depth, "0") == "0" && !strings.EqualFold(a.Role, "Promoted") && !strings.EqualFold(a.Role, "Master")
}

// parseMetaData skips what comes before and after the document, such as a shell's complaints.
// It is lenient, because agents paste unescaped text into their descriptions.
func parseMetaData(output string) (*metaData, error) {
	begin := strings.Index(output, "<resource-agent")
	if begin < 0 {
		return nil, errors.New("it printed no <resource-agent> element")
	}
	decoder := xml.NewDecoder(strings.NewReader(strings.ToValidUTF8(output[begin:], "?")))
	decoder.Strict = false
	var m metaData
	if err := decoder.Decode(&m); err != nil {
		// The decoder's words could quote a parameter's value.
		line, _ := decoder.InputPos()
		return nil, fmt.Errorf("its XML is broken at line %d of <resource-agent>", line)
	}
	return &m, nil
}

// timeout returns what the agent suggests for an action, or zero.
func (m *metaData) timeout(action Action) time.Duration {
	if m == nil {
		return 0
	}
	var plain, other time.Duration
	for _, entry := range m.Actions {
		switch {
		case entry.Name != action:
		case entry.isPlain():
			plain = max(plain, parseTimeout(entry.Timeout))
		default:
			other = max(other, parseTimeout(entry.Timeout))
		}
	}
	return cmp.Or(plain, other)
}

// missing returns the parameters that are required, have no default, and are not among the variables.
func (m *metaData) missing(variables map[string]string) (names []string) {
	if m == nil {
		return nil
	}
	for _, p := range m.Parameters {
		_, given := variables[ParamPrefix+p.Name]
		if slices.Contains([]string{"1", "true"}, p.Required) && !given && p.Content.Default == "" && p.Deprecated == nil {
			names = append(names, p.Name)
		}
	}
	return names
}

var timeUnits = map[string]time.Duration{
	"ms": time.Millisecond, "msec": time.Millisecond,
	"": time.Second, "s": time.Second, "sec": time.Second,
	"m": time.Minute, "min": time.Minute,
	"h": time.Hour, "hr": time.Hour,
	"d": 24 * time.Hour,
}

// parseTimeout reads a number with an optional unit. It returns zero for anything else.
func parseTimeout(text string) time.Duration {
	text = strings.ToLower(strings.TrimSpace(text))
	unit := strings.TrimLeft(text, "0123456789.")
	count, err := strconv.ParseFloat(strings.TrimSuffix(text, unit), 64)
	if err != nil {
		return 0
	}
	return time.Duration(min(count*float64(timeUnits[strings.TrimSpace(unit)]), float64(longestSuggestion))).Truncate(time.Millisecond)
}
