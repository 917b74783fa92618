package apptree

import (
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
)

type massFile struct {
	text  string
	valid bool
}

// massFiles returns files that have n of one thing, which in most is a fault.
func massFiles(n int) map[string]massFile {
	const hub = "defaults.command = 'x'\n[process.hub]\n"
	all, processes := "["+repeat(n, "'p%[1]d',")+"]\n", repeat(n, "[process.p%[1]d]\n")
	hosts := min(n, maxHosts)
	return map[string]massFile{
		"sequence":          {hub + "[app.all]\nmembers = " + all + processes, true},
		"chain":             {hub + repeat(n-1, "[process.p%d]\nneeds = ['p%d']\n") + fmt.Sprintf("[process.p%d]", n-1), true},
		"apart":             {threeHosts + processes + "[process.hub]\napart = " + all, true},
		"inline tables":     {"process = {" + repeat(n, "p%[1]d = { command = 'x' },") + "hub.command = 'x' }", true},
		"checks":            {hub + repeat(n, "[[process.hub.check]]\ntcp = 'h%[1]d:1'\n"), true},
		"unknown needs":     {hub + repeat(n, "[process.p%[1]d]\nneeds = ['q%[1]d']\n"), false},
		"unknown members":   {hub + "[app.all]\nmembers = [" + repeat(n, "'q%[1]d',") + "]\n" + processes, false},
		"unknown keys":      {hub + repeat(n, "[process.p%[1]d]\nrestrat = 'never'\n"), false},
		"unknown defaults":  {"[defaults]\n" + repeat(n, "command%[1]d = 'x'\n") + processes, false},
		"unknown words":     {hub + repeat(n, "[process.p%[1]d]\nrestart = 'nevr'\n"), false},
		"unknown hosts":     {hub + repeat(n, "[process.p%[1]d]\nhost = 'g%[1]d'\n") + repeat(hosts, "[host.h%[1]d]\n"), false},
		"critical stranger": {hub + "[app.all]\nmembers = ['hub']\ncritical = " + all + processes, false},
		"order cycles":      {hub + "needs = " + all + repeat(n, "[process.p%[1]d]\nneeds = ['hub']\n"), false},
		"one long cycle":    {hub + repeat(n, "[process.p%d]\nneeds = ['p%d', 'p0']\n"), false},
		"member cycles":     {hub + repeat(n, "[app.a%[1]d]\nmembers = ['a%[1]d']\n"), false},
		"deep nesting":      {nested(n), false},
		"never apart":       {hub + "apart = " + all + processes, false},
		"never apart, late": {"defaults.command = 'x'\n" + repeat(n, "[process.p%[1]d]\napart = ['q%[1]d']\n[process.q%[1]d]\n") + "[process.hub]\napart = " + all, false},
		"same address":      {repeat(n, "[process.p%[1]d]\naddress = '192.0.2.1/24'\n"), false},
		"repeated keys":     {hub + repeat(n, "env.a%[1]d.b = 1\nenv.a%[1]d = 1\n"), false},
	}
}

func (f massFile) parse(t testing.TB) {
	if _, err := Parse("f", []byte(f.text)); (err == nil) != f.valid {
		t.Fatalf("valid = %v", err == nil)
	}
}

// TestWorkIsInProportionToTheFile counts the statements that Parse executes, the libraries'
// included. For that it runs a copy of itself that is built with coverage counters.
func TestWorkIsInProportionToTheFile(t *testing.T) {
	const variable = "COPPICE_TEST_MASS_FILE"
	if size, name, isCopy := strings.Cut(os.Getenv(variable), " "); isCopy {
		n, _ := strconv.Atoi(size)
		massFiles(n)[name].parse(t)
		return
	}
	if testing.Short() {
		t.Skip("it builds a program")
	}
	t.Parallel()
	counting, profile := filepath.Join(t.TempDir(), "counting"), filepath.Join(t.TempDir(), "profile")
	const counted = "-coverpkg=coppice/apptree,github.com/BurntSushi/toml,github.com/agnivade/levenshtein"
	if output, err := exec.Command("go", "test", "-c", "-vet=off", "-covermode=count", counted, "-o", counting).CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
	work := func(name string, n int) int {
		run := exec.Command(counting, "-test.run=^"+t.Name()+"$", "-test.coverprofile="+profile)
		run.Env = append(os.Environ(), fmt.Sprint(variable, "=", n, " ", name))
		if output, err := run.CombinedOutput(); err != nil {
			t.Fatalf("%s: %v\n%s", name, err, output)
		}
		return statementsIn(t, profile)
	}
	// Below this, the names are so short that they skew the cost of the hints.
	const n = 1000
	for name, largest := range massFiles(4 * n) {
		// Differences leave out the allowance for hints that even a small file has.
		small, medium, large := work(name, n), work(name, 2*n), work(name, 4*n)
		growth, perByte := float64(large-medium)/float64(medium-small), large/len(largest.text)
		t.Logf("%s: growth %.2f, %d statements for each byte", name, growth, perByte)
		if growth > 2.4 || perByte > 1200 {
			t.Errorf("%s: %d, %d and %d statements for sizes of 1, 2 and 4", name, small, medium, large)
		}
	}
}

func statementsIn(t *testing.T, profile string) (executed int) {
	data, err := os.ReadFile(profile)
	if err != nil {
		t.Fatal(err)
	}
	for line := range strings.Lines(string(data)) {
		if block := strings.Fields(line); len(block) == 3 {
			statements, _ := strconv.Atoi(block[1])
			times, _ := strconv.Atoi(block[2])
			executed += statements * times
		}
	}
	if executed == 0 {
		t.Fatal("nothing was counted")
	}
	return executed
}

func TestOneSlipInALargeFileGetsItsHint(t *testing.T) {
	text := "defaults.command = 'x'\n" + repeat(20_000, "[process.worker-%[1]d]\n") + "[process.database]\n[process.web]\nneeds = ['databsae']"
	if message := refusal(t, text).Error(); !strings.Contains(message, `did you mean "database"?`) {
		t.Error(message)
	}
}

// Bytes a second should not fall as a file grows, with or without faults.
func BenchmarkParse(b *testing.B) {
	for _, n := range []int{4_000, 40_000} {
		files := massFiles(n)
		for _, name := range slices.Sorted(maps.Keys(files)) {
			b.Run(fmt.Sprintf("%s/%d", name, n), func(b *testing.B) {
				b.SetBytes(int64(len(files[name].text)))
				for b.Loop() {
					files[name].parse(b)
				}
			})
		}
	}
}
