package show

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"coppice/aggregate"
	"coppice/internal/core/api"
	"coppice/recovery"
)

// mostUntouched is how many untouched processes a plan names.
const mostUntouched = 30

// Plan returns the steps of a plan, and what they leave blocked and untouched.
func (s Style) Plan(plan *api.Plan) string {
	if plan.Refusal != "" {
		return s.paint(cell{"It would be refused, and nothing would change:", red}) + "\n  " + text(plan.Refusal).text + "\n" + s.section("Notes", plan.Notes)
	}
	out := "Nothing would be stopped or started.\n"
	if len(plan.Steps) > 0 {
		out = s.steps(plan.Steps)
	}
	if len(plan.Blocked) > 0 {
		var rows [][]cell
		for _, left := range plan.Blocked {
			rows = append(rows, []cell{text(left.Name), stateCell(left.State), text(left.Reason)})
		}
		out += "\n" + s.table([]string{"LEFT BLOCKED", "STATE", "WHY"}, rows)
	}
	if count := len(plan.Untouched); count > 0 {
		var names []string
		for _, name := range plan.Untouched[:min(count, mostUntouched)] {
			names = append(names, text(name).text)
		}
		if count > mostUntouched {
			names = append(names, fmt.Sprintf("and %d more (--json lists all)", count-mostUntouched))
		}
		out += fmt.Sprintf("\nUntouched (%d): %s\n", count, strings.Join(names, ", "))
	}
	return out + s.section("Notes", plan.Notes)
}

func (s Style) steps(steps []api.Step) string {
	steps = slices.Clone(steps)
	slices.SortStableFunc(steps, func(a, b api.Step) int { return a.Stage - b.Stage })
	var rows [][]cell
	legend := ""
	for i, step := range steps {
		stage, host := number(step.Stage), text(step.Host)
		if i > 0 && steps[i-1].Stage == step.Stage {
			stage, legend = cell{"+", faint}, s.paint(cell{"+ goes side by side with the step above.", faint})+"\n"
		}
		if step.From != "" {
			host = text(string(step.From) + " -> " + string(step.Host))
		}
		action := text(step.Action)
		action.colour = map[api.Action]colour{api.ActStart: green, api.ActStop: yellow, api.ActFence: red, api.ActRevoke: red}[step.Action]
		rows = append(rows, []cell{stage, action, text(step.Name), host, text(step.Reason)})
	}
	return s.table([]string{"STAGE", "DO", "PROCESS", "HOST", "WHY"}, rows) + legend
}

func (s Style) section(title string, lines []string) string {
	if len(lines) == 0 {
		return ""
	}
	out := s.heading(title)
	for _, line := range lines {
		out += "  " + text(line).text + "\n"
	}
	return out
}

func (s Style) heading(title string) string { return "\n" + s.paint(cell{title, cyan}) + "\n" }

// Why returns an explanation. Its times are local, and have a date unless they are of today.
func (s Style) Why(why *api.Why, now time.Time) string {
	out := s.subject(why.SubjectState, now) + "\n"
	for _, warning := range why.Warnings {
		out += s.paint(cell{"warning: " + text(warning).text, yellow}) + "\n"
	}
	out += s.story("What happened", why.Story, now)
	if len(why.Waits) > 0 {
		out += s.heading("What it waits for")
	}
	for _, wait := range why.Waits {
		out += fmt.Sprintf("  %s.\n    %s\n", text(wait.Because).text, s.subject(wait.SubjectState, now))
	}
	return out + s.story("How that came about", why.RootCause, now) + s.section("What you can do", why.Advice)
}

func (s Style) subject(subject api.SubjectState, now time.Time) string {
	line := text(subject.Name).text + " is " + s.paint(stateCell(subject.State))
	if subject.Kind == recovery.AboutHost {
		line = "Host " + line
		if subject.State == aggregate.Crashed {
			line = fmt.Sprintf("Host %s is %s", text(subject.Name).text, s.paint(cell{"not heard", red}))
		}
	}
	if subject.Host != "" {
		line += " on " + text(subject.Host).text
	}
	if !subject.Since.IsZero() {
		line += fmt.Sprintf(" (for %s)", age(now.Sub(subject.Since)))
	}
	if subject.Reason != "" {
		line += ": " + text(subject.Reason).text
	}
	return line
}

func (s Style) story(title string, sentences []api.Sentence, now time.Time) string {
	if len(sentences) == 0 {
		return ""
	}
	layout := TimeOfDay
	for _, sentence := range sentences {
		if !sentence.Time.IsZero() && sentence.Time.Local().Format(time.DateOnly) != now.Local().Format(time.DateOnly) {
			layout = DateAndTime
		}
	}
	out := s.heading(title)
	for _, sentence := range sentences {
		stamp := strings.Repeat(" ", len(layout))
		if !sentence.Time.IsZero() {
			stamp = s.stamp(sentence.Time, layout)
		}
		out += "  " + stamp + "  " + text(sentence.Text).text + "\n"
	}
	return out
}
