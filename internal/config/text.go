package config

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	utf16 "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

const maxFileBytes = 4 << 20

// readText returns a file as UTF-8 with plain line ends. Its errors leave out the
// path, which may be a secret that was pasted into a _file key.
func readText(path string) (string, error) {
	file, err := os.Open(path)
	if errors.Is(err, fs.ErrNotExist) && !filepath.IsAbs(path) {
		here, _ := os.Getwd()
		return "", fmt.Errorf("%w; a relative one starts at %s", unreadable(err), here)
	}
	if err != nil {
		return "", unreadable(err)
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, maxFileBytes+1))
	if err != nil {
		return "", unreadable(err)
	}
	if len(data) > maxFileBytes {
		return "", fmt.Errorf("the file is larger than %d MiB; check that it is the right one", maxFileBytes>>20)
	}
	return decodeText(data)
}

func unreadable(err error) error {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		err = pathErr.Err
	}
	return fmt.Errorf("cannot read the file (%w); give the path of a file that this user may read", err)
}

var lineEnds = strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n")

func decodeText(data []byte) (string, error) {
	if wide := wideEncoding(data); wide != nil {
		var err error
		if data, err = wide.NewDecoder().Bytes(data); err != nil || bytes.ContainsRune(data, utf8.RuneError) {
			return "", errors.New("the file looks like UTF-16 or UTF-32 but is damaged; save it as UTF-8")
		}
	}
	// Files that were joined have a byte-order mark in the middle; DOS ends one with Ctrl-Z.
	text := strings.ReplaceAll(lineEnds.Replace(string(data)), "\ufeff", "")
	text = strings.TrimRight(text, "\x1a")
	for i, line := range strings.Split(text, "\n") {
		if !utf8.ValidString(line) || strings.Contains(line, "\x00") {
			return "", fmt.Errorf("line %d of the file is not UTF-8 text; save the file as UTF-8", i+1)
		}
	}
	return text, nil
}

// wideEncoding recognises UTF-16 and UTF-32 by the byte-order mark, or UTF-16 by
// the zero half of a first character that is ASCII.
func wideEncoding(data []byte) encoding.Encoding {
	starts := func(mark string) bool { return bytes.HasPrefix(data, []byte(mark)) }
	switch {
	case starts("\xff\xfe\x00\x00"), starts("\x00\x00\xfe\xff"):
		return utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)
	case starts("\xfe\xff"), starts("\x00"):
		return utf16.UTF16(utf16.BigEndian, utf16.UseBOM)
	case starts("\xff\xfe"), len(data) > 1 && data[1] == 0:
		return utf16.UTF16(utf16.LittleEndian, utf16.UseBOM)
	}
	return nil
}

// trim removes the spaces, visible or not, that copying and pasting leaves around a value.
func trim(text string) string {
	return strings.TrimFunc(text, func(r rune) bool { return unicode.IsSpace(r) || unicode.Is(unicode.Cf, r) })
}

// splitList cuts text at each separator, and keeps the trimmed parts that are not empty.
func splitList(text, separator string) []string {
	parts := []string{}
	for part := range strings.SplitSeq(text, separator) {
		if part = trim(part); part != "" {
			parts = append(parts, part)
		}
	}
	return parts
}
