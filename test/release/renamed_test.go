package release

import "regexp"

// pinnedNames gives, for an internal type, field or constant that was renamed,
// the name under which formats.txt knows it. Go names are neither sent nor
// stored, so a rename leaves that file alone.
var pinnedNames = map[string]string{
	"api.SubjectState":            "api.Standing",
	"api.Why.SubjectState":        "Standing",
	"api.Wait.SubjectState":       "Standing",
	"api.Process.StatusText":      "Said",
	"up.deciderPort":              "up.seat",
	"wire.DeciderSet":             "wire.Bench",
	"wire.Goals.Deciders":         "Bench",
	"wire.DeciderInfo":            "wire.Standing",
	"wire.Standing.Nominee":       "Names",
	"wire.View.DeciderInfo":       "Standing",
	"monitor.savedState.Deciders": "Bench",
}

var qualifiedName = regexp.MustCompile(`\w+\.\w+`)

// withPinnedNames replaces each renamed type in the spelling of a type.
func withPinnedNames(spelling string) string {
	return qualifiedName.ReplaceAllStringFunc(spelling, func(name string) string {
		if pinned, renamed := pinnedNames[name]; renamed {
			return pinned
		}
		return name
	})
}

// pinnedMember names a field or constant of a type, which is given by its pinned name.
func pinnedMember(typeName, member string) string {
	if pinned, renamed := pinnedNames[typeName+"."+member]; renamed {
		return pinned
	}
	return member
}
