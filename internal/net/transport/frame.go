package transport

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
)

const (
	lengthSize = 4
	// firstChunk is all that is allocated before any of a frame's data has come. The
	// buffer then doubles as data arrives, so a false length claims little memory.
	firstChunk = 32 << 10
)

// ErrTooLarge marks a frame that is over the limit.
var ErrTooLarge = errors.New("oversized frame")

// WriteFrame writes data behind its length, in one call of Write.
func WriteFrame(w io.Writer, data []byte) error {
	if uint64(len(data)) > math.MaxUint32 {
		return fmt.Errorf("%w: %d bytes", ErrTooLarge, len(data))
	}
	_, err := w.Write(appendFrame(make([]byte, 0, lengthSize+len(data)), data))
	return err
}

func appendFrame(buffer, data []byte) []byte {
	return append(binary.BigEndian.AppendUint32(buffer, uint32(len(data))), data...)
}

// ReadFrame reads one frame of at most limit bytes, and nothing beyond it. It
// returns io.EOF only between frames.
func ReadFrame(r io.Reader, limit int) ([]byte, error) {
	var length [lengthSize]byte
	if _, err := io.ReadFull(r, length[:]); err != nil {
		return nil, err
	}
	announced := binary.BigEndian.Uint32(length[:])
	if int64(announced) > int64(limit) {
		return nil, fmt.Errorf("%w: %d bytes, and the limit is %d", ErrTooLarge, announced, limit)
	}
	data := []byte{}
	for size := int(announced); len(data) < size; {
		have := len(data)
		chunk := min(size-have, max(have, firstChunk))
		data = slices.Grow(data, chunk)[:have+chunk]
		if _, err := io.ReadFull(r, data[have:]); errors.Is(err, io.EOF) {
			return nil, io.ErrUnexpectedEOF
		} else if err != nil {
			return nil, err
		}
	}
	return data, nil
}
