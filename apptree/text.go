package apptree

import (
	"bytes"
	"encoding/binary"
	"strings"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

const saveAsUTF8 = "save the file as UTF-8"

// Editors hide a byte-order mark, so the user is told which encoding it stands for.
var refusedEncodings = []struct{ mark, name string }{
	{"\xff\xfe\x00\x00", "UTF-32"},
	{"\x00\x00\xfe\xff", "UTF-32"},
	{"+/v", "UTF-7"},
	{"\x84\x31\x95\x33", "GB 18030"},
}

var lineEnds = strings.NewReplacer("\r\n", "\n", "\r", "\n")

// decoder turns the bytes of a file into TOML values that know their lines. Its faults end
// the reading, since nothing after them could be trusted, and never quote the file, which
// may hold secrets.
type decoder struct {
	faults *faults
}

// cleanText returns the file as UTF-8 with LF line ends and no byte-order mark.
func (d *decoder) cleanText(data []byte) (string, bool) {
	if !d.fits(len(data)) {
		return "", false
	}
	if name := refusedEncoding(data); name != "" {
		d.faults.fail(1, "the file is encoded as %s; %s", name, saveAsUTF8)
		return "", false
	}
	text := string(data)
	if order := utf16Order(data); order != nil {
		var whole bool
		if text, whole = fromUTF16(data, order); !whole {
			d.faults.fail(lineAt(text, len(text)), "the file is UTF-16, but damaged here; %s", saveAsUTF8)
			return "", false
		}
	}
	text = lineEnds.Replace(strings.TrimLeft(text, "\ufeff"))
	return text, d.fits(len(text)) && d.isText(text)
}

func (d *decoder) fits(size int) bool {
	if size > MaxFileBytes {
		d.faults.fail(1, "the file is larger than %d MiB; shorten it, for instance with [defaults]", MaxFileBytes>>20)
	}
	return size <= MaxFileBytes
}

func (d *decoder) isText(text string) bool {
	for at, c := range text {
		switch {
		case c == 0:
			d.faults.fail(lineAt(text, at), "the file holds a NUL byte, so it is damaged or not text; %s", saveAsUTF8)
			return false
		case c == utf8.RuneError && !strings.HasPrefix(text[at:], "\ufffd"):
			d.faults.fail(lineAt(text, at), "this line is not UTF-8, but probably Latin-1, Windows-1252 or another code page; %s", saveAsUTF8)
			return false
		}
	}
	return true
}

func refusedEncoding(data []byte) string {
	for _, encoding := range refusedEncodings {
		if bytes.HasPrefix(data, []byte(encoding.mark)) {
			return encoding.name
		}
	}
	if len(data) >= 4 && data[1] == 0 && data[2] == 0 && (data[0] == 0) != (data[3] == 0) {
		return "UTF-32"
	}
	return ""
}

// utf16Order needs no byte-order mark, since TOML begins with an ASCII character.
func utf16Order(data []byte) binary.ByteOrder {
	switch {
	case len(data) < 2:
		return nil
	case data[0] == 0xff && data[1] == 0xfe, data[0] != 0 && data[1] == 0:
		return binary.LittleEndian
	case data[0] == 0xfe && data[1] == 0xff, data[0] == 0 && data[1] != 0:
		return binary.BigEndian
	}
	return nil
}

// fromUTF16 stops at damage. A decoder that put U+FFFD there would silently
// change a command.
func fromUTF16(data []byte, order binary.ByteOrder) (text string, whole bool) {
	var out strings.Builder
	for ; len(data) >= 2; data = data[2:] {
		c := rune(order.Uint16(data))
		if utf16.IsSurrogate(c) {
			if len(data) < 4 {
				break
			}
			if c = utf16.DecodeRune(c, rune(order.Uint16(data[2:]))); c == unicode.ReplacementChar {
				break
			}
			data = data[2:]
		}
		out.WriteRune(c)
	}
	return out.String(), len(data) == 0
}

func lineAt(text string, offset int) int {
	return 1 + strings.Count(text[:min(max(offset, 0), len(text))], "\n")
}
