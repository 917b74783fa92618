package link

import "cmp"

// Boot is drawn at random for each run of a daemon, and compared only for equality.
type Boot uint64

// Frame is what travels between two ends: a numbered message, a hint (see
// Links.Hint), or, without Message, a bare acknowledgement.
type Frame[M any] struct {
	// From and To are the runs between which the frame is valid.
	From Boot `cbor:"1,keyasint,omitempty"`
	To   Boot `cbor:"2,keyasint,omitempty"`
	// Stream grows each time the sender begins to number from 1 again.
	Stream uint64 `cbor:"3,keyasint,omitempty"`
	// Number is that of a numbered message; in other frames, that of the last one sent.
	Number uint64 `cbor:"4,keyasint,omitempty"`
	// Hint counts the hints, and is zero in other frames.
	Hint uint64 `cbor:"5,keyasint,omitempty"`
	// Floor is the number up to which the sender has dropped its messages as acknowledged.
	Floor uint64 `cbor:"6,keyasint,omitempty"`
	// Ack is the last number delivered from AckStream, in the other direction.
	AckStream uint64 `cbor:"7,keyasint,omitempty"`
	Ack       uint64 `cbor:"8,keyasint,omitempty"`
	// Lost says that the sender can no longer follow AckStream, and needs a new one.
	Lost    bool `cbor:"9,keyasint,omitempty"`
	Message *M   `cbor:"10,keyasint,omitempty"`
}

// Packet is a frame and the peer to send it to.
type Packet[P cmp.Ordered, M any] struct {
	To    P
	Frame Frame[M]
}
