package stablestore

import (
	"bytes"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/binary"
	"encoding/hex"
	"fmt"

	bolt "go.etcd.io/bbolt"
)

// Every record in every bucket is a checksum of key and value, then the value.
// All later formats must keep the version record as it is.
var (
	headerBucket = []byte("header")
	dataBucket   = []byte("data")
	// largeBucket, made when first needed, has the data records above largeSize.
	// bbolt writes a leaf whole, so among the others a snapshot would be written
	// again with each change to a neighbour.
	largeBucket = []byte("large")

	versionKey = []byte("version")
	idKey      = []byte("id")
	digestKey  = []byte("digest")
)

const (
	checksumSize = sha256.Size
	largeSize    = 16 << 10
)

func checksum(key, value []byte) []byte {
	hash := sha256.New()
	hash.Write(binary.BigEndian.AppendUint32(nil, uint32(len(key))))
	hash.Write(key)
	hash.Write(value)
	return hash.Sum(nil)
}

func seal(key, value []byte) []byte { return append(checksum(key, value), value...) }

func unseal(key, record []byte) ([]byte, error) {
	if len(record) < checksumSize || !bytes.Equal(record[:checksumSize], checksum(key, record[checksumSize:])) {
		return nil, damaged("the record %.64q is missing or fails its checksum", key)
	}
	return record[checksumSize:], nil
}

// digest is the exclusive or of the checksums of all data records. It shows a
// record that is lost, or that is intact but out of date.
type digest [checksumSize]byte

// toggle adds a record to the digest, or takes it out again.
func (d *digest) toggle(record []byte) { subtle.XORBytes(d[:], d[:], record) }

func putHeader(tx *bolt.Tx, key, value []byte) error {
	return tx.Bucket(headerBucket).Put(key, seal(key, value))
}

func getHeader(tx *bolt.Tx, key []byte, size int) ([]byte, error) {
	header := tx.Bucket(headerBucket)
	if header == nil {
		return nil, damaged("it has no header")
	}
	value, err := unseal(key, header.Get(key))
	if err == nil && len(value) != size {
		return nil, damaged("the record %q has the wrong size", key)
	}
	return value, err
}

const idSize = 16

func initialise(tx *bolt.Tx, id []byte) error {
	for _, name := range [][]byte{headerBucket, dataBucket} {
		if _, err := tx.CreateBucket(name); err != nil {
			return err
		}
	}
	if err := putHeader(tx, idKey, id); err != nil {
		return err
	}
	if err := putHeader(tx, versionKey, binary.BigEndian.AppendUint32(nil, FormatVersion)); err != nil {
		return err
	}
	return putHeader(tx, digestKey, make([]byte, checksumSize))
}

// verify checks the version and every record, and returns the store's identity.
func verify(tx *bolt.Tx) (string, error) {
	field, err := getHeader(tx, versionKey, 4)
	if err != nil {
		return "", err
	}
	if version := binary.BigEndian.Uint32(field); version > FormatVersion {
		return "", fmt.Errorf("%w: it has format %d, and this program reads up to %d; run the newer version", ErrNewer, version, FormatVersion)
	}
	id, err := getHeader(tx, idKey, idSize)
	if err != nil {
		return "", err
	}
	return hex.EncodeToString(id), scan(tx, func(_, _ []byte) {})
}

// contents returns the buckets of data, and the digest that they should have.
func contents(tx *bolt.Tx) ([]*bolt.Bucket, digest, error) {
	total, err := getHeader(tx, digestKey, checksumSize)
	if err != nil {
		return nil, digest{}, err
	}
	data := tx.Bucket(dataBucket)
	if data == nil {
		return nil, digest{}, damaged("its data is missing")
	}
	buckets := []*bolt.Bucket{data}
	if large := tx.Bucket(largeBucket); large != nil {
		buckets = append(buckets, large)
	}
	return buckets, digest(total), nil
}

// scan visits each key and value. They can be trusted only if it returns nil.
func scan(tx *bolt.Tx, visit func(key, value []byte)) error {
	buckets, want, err := contents(tx)
	if err != nil {
		return err
	}
	var got digest
	for _, bucket := range buckets {
		err := bucket.ForEach(func(key, record []byte) error {
			value, err := unseal(key, record)
			if err == nil {
				got.toggle(record)
				visit(key, value)
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	if got != want {
		return damaged("records are missing or out of date")
	}
	return nil
}
