package daemon

import (
	"maps"

	"coppice/internal/core/wire"
	"coppice/internal/net/transport"
)

// addressesKey holds, in either daemon's store, the last good addresses of DNS
// names. The first release skips a key that it does not know.
const addressesKey = "addresses"

// addressCache keeps the last good addresses of DNS names in the store, so that a
// daemon that starts while the name server is down still finds the deciders.
type addressCache struct {
	store  *healingStore
	stored transport.Addresses
}

// takeAddressCache takes its key out of stored, since the core would not know it.
func takeAddressCache(store *healingStore, stored map[string][]byte) *addressCache {
	c := &addressCache{store: store}
	if data, ok := stored[addressesKey]; ok {
		c.stored, _ = wire.Decode[transport.Addresses](data) // the name server has them too
		delete(stored, addressesKey)
	}
	return c
}

// save writes only a change. It ignores a failure, which the core reports from its own writes.
func (c *addressCache) save(known transport.Addresses) {
	if !known.Equal(c.stored) && c.store.write(map[string][]byte{addressesKey: wire.Encode(known)}) == nil {
		c.stored = maps.Clone(known)
	}
}
