package show

import (
	"fmt"
	"strings"
	"time"

	"coppice/aggregate"
	"coppice/internal/core/api"
	"coppice/internal/sys/plain"
	"coppice/recovery"
)

// Layouts for the time at the start of a line.
const (
	TimeOfDay   = "15:04:05.000"
	DateAndTime = "2006-01-02 15:04:05.000"
)

// Event returns one line, which begins with the local time in that layout.
func (s Style) Event(e api.Event, layout string) string {
	line := s.stamp(e.Time, layout) + " " + text(e.Kind).text
	if e.Kind != recovery.AboutCommand {
		line += " " + text(e.Name).text
	}
	if e.State != nil {
		line += " " + s.paint(stateCell(*e.State))
	}
	if e.Kind == recovery.AboutProcess && e.Host != "" {
		line += " on " + text(e.Host).text
	}
	if e.PID != 0 && e.State != nil && *e.State != aggregate.Down {
		line += fmt.Sprintf(", pid %d", e.PID)
	}
	if e.Reason != "" {
		line += ": " + text(e.Reason).text
	}
	return line + "\n"
}

// Output returns a line that a process printed.
func (s Style) Output(at time.Time, name, line string) string {
	return s.rows(s.stamp(at, TimeOfDay)+" "+s.Prefix(name), line)
}

// BareOutput is Output without the time and the name.
func (s Style) BareOutput(line string) string { return s.rows("", line) }

// rows gives each state of a line that was redrawn a line of its own. With colour a
// person is watching, who needs only the last.
func (s Style) rows(prefix, line string) string {
	rows := plain.Rows(line)
	if s.Colour {
		return prefix + plain.Coloured(rows[len(rows)-1]) + "\n"
	}
	var out strings.Builder
	for _, row := range rows {
		out.WriteString(prefix + SafeLine(row) + "\n")
	}
	return out.String()
}

// Note returns a line of Coppice's own.
func (s Style) Note(at time.Time, note string) string {
	return s.stamp(at, TimeOfDay) + " coppice: " + text(note).text + "\n"
}

func (s Style) stamp(at time.Time, layout string) string {
	return s.paint(cell{at.Local().Format(layout), faint})
}
