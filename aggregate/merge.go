package aggregate

// View is what someone says about one incarnation of a process.
type View struct {
	State       State  `cbor:"1,keyasint,omitempty"`
	Incarnation uint64 `cbor:"2,keyasint,omitempty"`
}

// Vector holds one view for each subject. A missing subject is Unknown.
type Vector[K comparable] map[K]View

// Merge folds the views of the highest incarnation with ⋆ over all states.
// That operator is not associative, so all callers that must agree pass the
// views in the same order (mend 1).
func Merge(views []View) View {
	var merged View
	for _, view := range views {
		switch {
		case view.Incarnation > merged.Incarnation:
			merged = view
		case view.Incarnation == merged.Incarnation:
			merged.State = star(merged.State, view.State)
		}
	}
	return merged
}

// star is the dissertation's operator ⋆ on two states.
func star(a, b State) State {
	either := func(s State) bool { return a == s || b == s }
	switch {
	case a == b || b == Unknown:
		return a
	case a == Unknown:
		return b
	case either(Untrusted):
		return Untrusted
	case either(Crashed):
		return Crashed
	case either(Conflict):
		return Conflict
	case either(Starting) && either(Up):
		return Up
	case either(Starting):
		return Starting
	case either(Down):
		return Down
	default:
		return Stopping
	}
}
