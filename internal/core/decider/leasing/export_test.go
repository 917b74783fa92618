package leasing

import "coppice/apptree"

// Fencer lets the tests, which are outside the package, see whose turn it is.
func (f *FenceCalls) Fencer(host apptree.HostName, failures int) apptree.HostName {
	return f.fencer(host, failures)
}
