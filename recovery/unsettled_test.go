package recovery

import (
	"testing"
	"time"

	"coppice/apptree"
)

func TestHostIsUnsettledWhileItsLeaseNeedsAttention(t *testing.T) {
	var u unsettledHosts
	u.reset(map[apptree.HostName]*Host{
		"settled": {Epoch: 1},
		"revoked": {Epoch: 1, Lease: Revoked},
		"lapsed":  {Epoch: 1, View: LeaseView{Lapsed: 1}},
		"awaited": {Epoch: 1, LeaseExpected: time.Second},
	})
	equal(t, "unsettled", u.sorted(), []apptree.HostName{"awaited", "lapsed", "revoked"})
	u.update("lapsed", &Host{Epoch: 2, View: LeaseView{Lapsed: 1}})
	equal(t, "after a new epoch", u.sorted(), []apptree.HostName{"awaited", "revoked"})
}
