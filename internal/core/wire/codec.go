package wire

import (
	"errors"
	"fmt"

	"github.com/fxamacker/cbor/v2"
)

// Size limits of one message. A decider's may hold a snapshot, and an
// operator's a definition.
const (
	DeciderLimit  = 128 << 20
	MonitorLimit  = 8 << 20
	OperatorLimit = 32 << 20
	ViewerLimit   = 64 << 10
)

// ErrNewer marks data with a field that only a later release knows.
var ErrNewer = errors.New("a newer release of Coppice wrote it; install that release on this host")

var (
	// The encoding is canonical, so that equal states give equal bytes.
	encoder = must(cbor.EncOptions{Sort: cbor.SortBytewiseLexical}.EncMode())
	lenient = decoding(cbor.ExtraDecErrorNone)
	strict  = decoding(cbor.ExtraDecErrorUnknownField)
)

func decoding(refuse cbor.ExtraDecErrorCond) cbor.DecMode {
	return must(cbor.DecOptions{
		MaxArrayElements:  1 << 18,
		MaxMapPairs:       1 << 18,
		IndefLength:       cbor.IndefLengthForbidden,
		TagsMd:            cbor.TagsForbidden,
		UTF8:              cbor.UTF8DecodeInvalid,
		ExtraReturnErrors: refuse,
	}.DecMode())
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(fmt.Sprintf("wire: %v", err))
	}
	return value
}

// Encode returns the CBOR form of one of Coppice's own types, for wire or store.
func Encode[T any](value T) []byte { return must(encoder.Marshal(value)) }

// Decode reads what Encode wrote. It skips fields that it does not know.
func Decode[T any](data []byte) (value T, err error) {
	err = lenient.Unmarshal(data, &value)
	return value, err
}

// DecodeWhole is Decode for the log and the stores. It fails with ErrNewer
// rather than skip a field, since deciders that read one entry differently
// would give different orders.
func DecodeWhole[T any](data []byte) (value T, err error) {
	err = strict.Unmarshal(data, &value)
	if unknown := (*cbor.UnknownFieldError)(nil); errors.As(err, &unknown) {
		err = ErrNewer
	}
	return value, err
}
