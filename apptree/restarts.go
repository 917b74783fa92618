package apptree

import "slices"

// readManual reads `autostart`, whose default must leave the field zero.
func readManual(r *reader, v value) bool {
	r.lenient = true
	return !r.boolean(v)
}

func readStartRetries(r *reader, v value) *int {
	r.lenient = true
	return new(countFrom(0)(r, v))
}

func readSuccessCodes(r *reader, v value) []int {
	const highest = 255
	r.lenient = true
	items, isArray := v.items()
	if !isArray {
		items = []value{v}
	} else if len(items) == 0 {
		r.faults.refuse(v, `there is no code; list one, or write restart = "always" to restart after any`)
	}
	var codes []int
	for _, item := range items {
		if code, isNumber := item.data.(int64); !isNumber {
			r.faults.wrongType(item, "exit codes without quotes, such as [0, 2]")
		} else if code < 0 || code > highest {
			r.faults.refuse(item, "%d is not an exit code; use 0 to %d", code, highest)
		} else {
			codes = append(codes, int(code))
		}
	}
	slices.Sort(codes)
	if codes = slices.Compact(codes); slices.Equal(codes, []int{0}) {
		return nil
	}
	return codes
}
