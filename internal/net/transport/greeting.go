package transport

import (
	"encoding/binary"
	"errors"
	"io"

	"coppice/internal/core/link"
)

// greeting is the first frame in each direction of a connection between daemons.
// boot identifies the sender's run. serial is the connection's number, which only
// the leading end gives: see peerTable.
type greeting struct {
	boot   link.Boot
	serial uint64
}

const greetingSize = 16

func (g greeting) encode() []byte {
	return binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, uint64(g.boot)), g.serial)
}

func readGreeting(r io.Reader) (greeting, error) {
	data, err := ReadFrame(r, greetingSize)
	if err != nil {
		return greeting{}, err
	}
	if len(data) != greetingSize {
		return greeting{}, errors.New("malformed greeting")
	}
	return greeting{boot: link.Boot(binary.BigEndian.Uint64(data)), serial: binary.BigEndian.Uint64(data[8:])}, nil
}
