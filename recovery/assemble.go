package recovery

// assemble makes the parts of a planner around a state. A part is given only parts
// that were made before it, so none can call back into one that uses it.
func assemble(state *State) *Planner {
	state.makeMaps()
	p := &Planner{state: state}
	p.layout = &layout{}
	p.records = &records{state: p.state, layout: p.layout}
	// WIRES
	p.receipts = map[CommandID]Receipt{}
	for _, receipt := range state.Receipts {
		p.receipts[receipt.ID] = receipt
	}
	return p
}
