package recovery

import "slices"

// receipts remembers how the newest commands were taken, so that a repeated command
// acts once. Its index holds exactly the receipts that are stored.
type receipts struct {
	// stored points to State.Receipts, which has the oldest first.
	stored *[]Receipt
	byID   map[CommandID]Receipt
}

func newReceipts(stored *[]Receipt) *receipts {
	r := &receipts{stored: stored, byID: map[CommandID]Receipt{}}
	for _, receipt := range *stored {
		r.byID[receipt.ID] = receipt
	}
	return r
}

func (r *receipts) get(id CommandID) (Receipt, bool) {
	receipt, ok := r.byID[id]
	return receipt, ok
}

// add stores the receipt of a new command, in place of the oldest if there are many.
func (r *receipts) add(receipt Receipt) {
	if len(*r.stored) >= keptReceipts {
		delete(r.byID, (*r.stored)[0].ID)
	}
	*r.stored = appendBounded(*r.stored, receipt, keptReceipts)
	r.byID[receipt.ID] = receipt
}

// settle replaces an open receipt by its final form, as of the entry at index.
func (r *receipts) settle(receipt Receipt, index uint64) {
	if i := slices.IndexFunc(*r.stored, func(old Receipt) bool { return old.ID == receipt.ID && old.Open }); i >= 0 {
		receipt.Index = index
		(*r.stored)[i], r.byID[receipt.ID] = receipt, receipt
	}
}
