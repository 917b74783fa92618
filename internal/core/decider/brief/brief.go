// Package brief keeps a message for an operator short in a large cluster. It never
// leaves items out without saying how many. Packages proposal and status call it.
package brief

import (
	"fmt"
	"strings"
)

const most = 10

// Join is strings.Join for the first few items, and counts the rest.
func Join(items []string, separator string) string {
	if len(items) > most {
		items = append(items[:most:most], fmt.Sprintf("and %d more", len(items)-most))
	}
	return strings.Join(items, separator)
}
