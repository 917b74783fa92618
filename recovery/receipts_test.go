package recovery

import (
	"fmt"
	"testing"
)

func TestReceiptsForgetTheOldest(t *testing.T) {
	var stored []Receipt
	r := newReceipts(&stored)
	for i := range keptReceipts + 1 {
		r.add(Receipt{ID: CommandID(fmt.Sprint(i))})
	}
	_, known := r.get("0")
	equal(t, "the oldest is known", known, false)
	equal(t, "index", r.byID, newReceipts(&stored).byID)
}

func TestOnlyAnOpenReceiptIsSettled(t *testing.T) {
	stored := []Receipt{{ID: "a", Open: true}}
	r := newReceipts(&stored)
	r.settle(Receipt{ID: "a"}, 5)
	r.settle(Receipt{ID: "a", Refusal: "late"}, 6)
	got, _ := r.get("a")
	equal(t, "indexed and stored", []Receipt{got, stored[0]}, []Receipt{{ID: "a", Index: 5}, {ID: "a", Index: 5}})
}
