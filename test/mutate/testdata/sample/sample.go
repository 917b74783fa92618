// Package sample is code for the mutate command's own test.
package sample

func tested(a, b, c bool) bool { return a && !(b || c) }

func halfTested(n int) string {
	switch n % 2 {
	case 0:
		return "even"
	}
	if n > 100 {
		return "large"
	}
	return "odd"
}

// wait never returns if its condition is forced to true.
func wait(n int) {
	for n > 0 {
		n--
	}
}
