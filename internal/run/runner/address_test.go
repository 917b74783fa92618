package runner

import (
	"net/netip"
	"slices"
	"syscall"
	"testing"

	"github.com/vishvananda/netlink"

	"coppice/apptree"
	"coppice/internal/core/job"
)

func TestAddressIsGoneBeforeEmpty(t *testing.T) {
	if !isolated(t, syscall.CLONE_NEWNET) {
		return
	}
	must(t, netlink.LinkAdd(&netlink.Veth{LinkAttrs: netlink.LinkAttrs{Name: "near"}, PeerName: "far"}))
	for _, name := range []string{"near", "far"} {
		link, err := netlink.LinkByName(name)
		must(t, err)
		must(t, netlink.LinkSetUp(link))
	}
	spec := &apptree.Process{Name: "vip", Kind: apptree.KindAddress, Address: netip.MustParsePrefix("192.0.2.7/24"), Interface: "near"}
	present := func() bool {
		addresses, err := netlink.AddrList(nil, netlink.FAMILY_V4)
		must(t, err)
		return slices.ContainsFunc(addresses, func(a netlink.Addr) bool { return a.IP.String() == "192.0.2.7" })
	}
	inBothModes(t, func(t *testing.T, r *rig) {
		for how, end := range map[string]func(job.ID, job.Handle){
			"terminate": func(id job.ID, _ job.Handle) {
				r.order(job.Terminate, id)
				r.expectEnd(id, "exited with code 0")
			},
			"adopt and kill": func(id job.ID, h job.Handle) {
				r.reopen()
				r.Do(job.Action{Verb: job.Adopt, ID: id, Spec: spec, Handle: h})
				r.expect(id, job.Started)
				r.expect(id, job.Ready)
				r.order(job.Kill, id)
				r.expectEnd(id, "SIGKILL")
			},
			"destroy": func(_ job.ID, h job.Handle) {
				r.reopen()
				must(t, Destroy(t.Context(), h))
			},
			"sweep": func(job.ID, job.Handle) {
				r.reopen()
				_, err := r.sweep(t.Context(), r.jobOwner, 0)
				must(t, err)
			},
		} {
			id, h := r.launch(spec, job.Started)
			r.expect(id, job.Ready)
			if !present() {
				t.Fatalf("%s: ready without the address", how)
			}
			if end(id, h); present() {
				t.Fatalf("%s: the address is left", how)
			}
		}
		holder, h := r.launch(spec, job.Started)
		r.expect(holder, job.Ready)
		neighbour, namesake := newRig(t, r.Containment()), shell("exec sleep 600")
		namesake.Env = map[string]string{addressVariable: spec.Address.String()}
		neighbour.launch(namesake, job.Ready)
		neighbour.reopen()
		if count, err := neighbour.Sweep(t.Context()); count != 1 || err != nil || !present() {
			t.Fatalf("a command's variable was taken for an address that it held: %d, %v", count, err)
		}
		must(t, Destroy(t.Context(), h))

		misplaced := *spec
		misplaced.Interface = "nowhere"
		id, _ := r.launch(&misplaced, job.Started)
		r.expectEnd(id, "exited with code 1", "nowhere")
	})
}
