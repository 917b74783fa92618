package address_test

import (
	"net/netip"
	"slices"
	"syscall"
	"testing"

	"github.com/vishvananda/netlink"

	"coppice/apptree"
	"coppice/internal/core/job"
	"coppice/internal/run/contain"
	"coppice/internal/run/driver"
	"coppice/internal/run/sweep"
	. "coppice/internal/testing/drivertest"
)

func TestAddressIsGoneBeforeEmpty(t *testing.T) {
	if !Isolated(t, syscall.CLONE_NEWNET) {
		return
	}
	Must(t, netlink.LinkAdd(&netlink.Veth{LinkAttrs: netlink.LinkAttrs{Name: "near"}, PeerName: "far"}))
	for _, name := range []string{"near", "far"} {
		link, err := netlink.LinkByName(name)
		Must(t, err)
		Must(t, netlink.LinkSetUp(link))
	}
	spec := &apptree.Process{Name: "vip", Kind: apptree.KindAddress, Address: netip.MustParsePrefix("192.0.2.7/24"), Interface: "near"}
	present := func() bool {
		addresses, err := netlink.AddrList(nil, netlink.FAMILY_V4)
		Must(t, err)
		return slices.ContainsFunc(addresses, func(a netlink.Addr) bool { return a.IP.String() == "192.0.2.7" })
	}
	InBothModes(t, func(t *testing.T, r *Runner) {
		for how, end := range map[string]func(job.ID, job.Handle){
			"terminate": func(id job.ID, _ job.Handle) {
				r.Order(job.Terminate, id)
				r.ExpectEnd(id, "exited with code 0")
			},
			"adopt and kill": func(id job.ID, h job.Handle) {
				r.Reopen()
				r.Do(job.Action{Verb: job.Adopt, ID: id, Spec: spec, Handle: h})
				r.Expect(id, job.Started)
				r.Expect(id, job.Ready)
				r.Order(job.Kill, id)
				r.ExpectEnd(id, "SIGKILL")
			},
			"destroy": func(_ job.ID, h job.Handle) {
				r.Reopen()
				Must(t, Destroy(t.Context(), h))
			},
			"known only to the guard": func(id job.ID, h job.Handle) {
				r.Reopen()
				Must(t, contain.Of(h).Kill(t.Context()))
				def := &apptree.Definition{Processes: map[apptree.Name]*apptree.Process{spec.Name: spec}}
				found, err := r.Leftovers(nil, []job.ID{id}, def)
				Must(t, err)
				for _, left := range found {
					Must(t, left.End(t.Context()))
				}
			},
			"sweep": func(job.ID, job.Handle) {
				r.Reopen()
				// Without any grace the holder is killed, and so cannot remove the address itself.
				found, err := sweep.New(r.Host.Forker, r.Host.Markers, nil).Leftovers(0)
				Must(t, err)
				found, err = r.Drivers[apptree.KindAddress].Leftovers(driver.Search{}, found)
				Must(t, err)
				for _, left := range found {
					Must(t, left.End(t.Context()))
				}
			},
		} {
			id, h := r.Launch(spec, job.Started)
			r.Expect(id, job.Ready)
			if !present() {
				t.Fatalf("%s: ready without the address", how)
			}
			if end(id, h); present() {
				t.Fatalf("%s: the address is left", how)
			}
		}
		holder, h := r.Launch(spec, job.Started)
		r.Expect(holder, job.Ready)
		neighbour, namesake := NewRunner(t, r.Containment()), Shell("exec sleep 600")
		namesake.Env = map[string]string{"COPPICE_ADDRESS": spec.Address.String()}
		neighbour.Launch(namesake, job.Ready)
		neighbour.Reopen()
		if count, err := neighbour.Sweep(t.Context()); count != 1 || err != nil || !present() {
			t.Fatalf("a command's variable was taken for an address that it held: %d, %v", count, err)
		}
		Must(t, Destroy(t.Context(), h))

		misplaced := *spec
		misplaced.Interface = "nowhere"
		id, _ := r.Launch(&misplaced, job.Started)
		r.ExpectEnd(id, "exited with code 1", "nowhere")
	})
}
