package access

import (
	"encoding/hex"
	"slices"
	"strings"
)

// These bound the work for one path. One that has more readings, or more bytes in all
// of them, must satisfy every rule.
const (
	maxReadings     = 64
	maxReadingBytes = 128 << 10
)

// rereadings are what some server or framework does to a path before it routes by it.
// Any of them may follow any other, any number of times.
var rereadings = []func(string) string{
	func(p string) string { return unescape(p, func(byte) bool { return true }) },
	func(p string) string { return unescape(p, func(c byte) bool { return c != '/' && c != '\\' }) },
	strings.NewReplacer(`\`, "/", "\xc0\xae", ".", "\xc0\xaf", "/", "\xc1\x9c", "/").Replace,
	func(p string) string { return p[:strings.IndexAny(p+"?", "?#\x00")] },
	func(p string) string { return p[:strings.IndexByte(p+";", ';')] },
	func(p string) string { return mapSegments(p, withoutParameters) },
	func(p string) string { return mapSegments(p, withoutPadding) },
	mergeSlashes,
	func(p string) string { resolved, _ := resolveDots(p); return resolved },
}

// readings returns the ways an app may read a path, which is given as it was sent and
// begins with a slash. complete is false if there were too many.
func readings(dst []string, raw string) (found []string, complete bool) {
	// Every app decodes what a browser has to encode.
	found = append(dst, unescape(raw, func(c byte) bool { return c >= 0x80 || strings.IndexByte(" \"<>^`{|}", c) >= 0 }))
	if isPlain(found[0]) {
		return found, true
	}
	for i := 0; i < len(found); i++ {
		for _, reread := range rereadings {
			if next := reread(found[i]); !slices.Contains(found, next) {
				if len(found) == maxReadings || len(found)*len(found[0]) > maxReadingBytes {
					return found, false
				}
				found = append(found, next)
			}
		}
	}
	return found, true
}

// ReadingsOf returns the ways an app may read a path, as far as they are worked out.
func ReadingsOf(raw string) []string {
	found, _ := readings(nil, raw)
	return found
}

// MayClimb reports whether some reading of a path leads above its root. Of one with too many
// readings, it reports whether one of the first has two dots.
func MayClimb(raw string) bool {
	found, complete := readings(nil, raw)
	if !complete {
		return slices.ContainsFunc(found, func(path string) bool { return strings.Contains(path, "..") })
	}
	return slices.ContainsFunc(found, climbs)
}

// isPlain reports, without allocating, a path that no rereading changes.
func isPlain(path string) bool {
	for i := range len(path) {
		c := path[i]
		endsSegment := i+1 == len(path) || path[i+1] == '/'
		switch {
		case c <= ' ', c >= 0x7f, c == '%', c == '\\', c == ';', c == '?', c == '#', c == ':':
			return false
		case endsSegment && (c == '.' || (c == '/' && i+1 < len(path))):
			return false
		}
	}
	return true
}

func unescape(path string, decodes func(byte) bool) string {
	if !strings.Contains(path, "%") {
		return path
	}
	out := make([]byte, 0, len(path))
	for i := 0; i < len(path); i++ {
		c := [1]byte{path[i]}
		if c[0] == '%' && i+2 < len(path) {
			if _, err := hex.Decode(c[:], []byte(path[i+1:i+3])); err == nil && decodes(c[0]) {
				i += 2
			} else {
				c[0] = '%'
			}
		}
		out = append(out, c[0])
	}
	return string(out)
}

func mapSegments(path string, edit func(string) string) string {
	segments := strings.Split(path, "/")
	for i, segment := range segments {
		segments[i] = edit(segment)
	}
	return strings.Join(segments, "/")
}

// withoutParameters is how servlet containers read a segment.
func withoutParameters(segment string) string {
	segment, _, _ = strings.Cut(segment, ";")
	return segment
}

// withoutPadding is how Windows reads a file name, and how routers that trim read a segment.
func withoutPadding(segment string) string {
	segment, _, _ = strings.Cut(segment, "::$")
	segment = strings.TrimFunc(segment, func(c rune) bool { return c <= ' ' })
	if segment == "." || segment == ".." {
		return segment
	}
	return strings.TrimRight(segment, ". ")
}

func mergeSlashes(path string) string {
	for strings.Contains(path, "//") {
		path = strings.ReplaceAll(path, "//", "/")
	}
	return path
}

// resolveDots also reports whether the path tried to climb above its root.
func resolveDots(path string) (resolved string, climbs bool) {
	var kept []string
	segments := strings.Split(path, "/")[1:]
	for i, segment := range segments {
		if segment != "." && segment != ".." {
			kept = append(kept, segment)
			continue
		}
		if segment == ".." {
			climbs = climbs || len(kept) == 0
			kept = kept[:max(len(kept)-1, 0)]
		}
		if i == len(segments)-1 {
			kept = append(kept, "")
		}
	}
	return "/" + strings.Join(kept, "/"), climbs
}

func climbs(path string) bool {
	if !strings.Contains(path, "..") {
		return false
	}
	_, climbs := resolveDots(path)
	return climbs
}
