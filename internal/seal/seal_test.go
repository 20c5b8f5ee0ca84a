package seal

import (
	"bytes"
	"encoding/hex"
	"regexp"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

const (
	oldKey = "the first key, with 32 characters or more"
	newKey = "the second key, with 32 characters or more"
)

// What version 1 made of plain under oldKey. Every later release must open these.
var (
	plain, context = []byte("plain"), []byte("context")

	v1Sealed = must(hex.DecodeString("01b918397f53263fc95ac967e988332ae9c3de0bb0bd2d5f99def1eff2393d0706e9"))
	v1Tag    = must(hex.DecodeString("887c363d27d75a41d84ab1af"))
	v1Text   = "MTc5NzgzODAzM3w2ekZydkk2UUhLYmdJc3JfOTBZQUluRHpHZk9IM0E9PXz_kAtScToDPnU1ZWme5JAiJF1FnMD2J90Tpr927Ebdvw"
)

func TestVersion1OpensWithItsKeyAndPurposeOnly(t *testing.T) {
	for _, test := range []struct {
		keys    []string
		purpose string
		opens   bool
	}{
		{[]string{oldKey}, "purpose", true},
		{[]string{newKey, oldKey}, "purpose", true},
		{[]string{newKey}, "purpose", false},
		{[]string{oldKey}, "another purpose", false},
	} {
		box := NewBox(test.keys, test.purpose)
		if got, ok := box.Open(v1Sealed, context); ok != test.opens || bytes.Equal(got, plain) != test.opens {
			t.Errorf("%+v: Open gave %q, %t", test, got, ok)
		}
		if box.HasTag(plain, v1Tag) != test.opens {
			t.Errorf("%+v: HasTag is wrong", test)
		}
		if got, ok := NewCodec(test.keys, test.purpose).Decode(v1Text); ok != test.opens || bytes.Equal(got, plain) != test.opens {
			t.Errorf("%+v: Decode gave %q, %t", test, got, ok)
		}
	}
}

func TestTheFirstKeySeals(t *testing.T) {
	both := []string{newKey, oldKey}
	sealed, tag, text := NewBox(both, "p").Seal(plain, context), NewBox(both, "p").Tag(plain), NewCodec(both, "p").Encode(plain)
	for key, want := range map[string]bool{newKey: true, oldKey: false} {
		box := NewBox([]string{key}, "p")
		_, opens := box.Open(sealed, context)
		_, decodes := NewCodec([]string{key}, "p").Decode(text)
		if tagged := box.HasTag(plain, tag); opens != want || decodes != want || tagged != want {
			t.Errorf("%s: opens %t, decodes %t, has the tag %t", key, opens, decodes, tagged)
		}
	}
}

func TestChangedInputIsRefused(t *testing.T) {
	box, codec := NewBox([]string{oldKey}, "purpose"), NewCodec([]string{oldKey}, "purpose")
	if _, ok := box.Open(v1Sealed, []byte("another context")); ok || box.HasTag([]byte("other"), v1Tag) {
		t.Error("another context or message is accepted")
	}
	for name, test := range map[string]struct {
		valid   []byte
		accepts func([]byte) bool
	}{
		"Open":   {v1Sealed, func(b []byte) bool { _, ok := box.Open(b, context); return ok }},
		"HasTag": {v1Tag, func(b []byte) bool { return box.HasTag(plain, b) }},
		"Decode": {[]byte(v1Text), func(b []byte) bool { _, ok := codec.Decode(string(b)); return ok }},
	} {
		for i := range test.valid {
			flipped := slices.Clone(test.valid)
			flipped[i] ^= 0x20
			if test.accepts(flipped) || test.accepts(test.valid[:i]) {
				t.Errorf("%s accepts a change or a cut at byte %d", name, i)
			}
		}
	}
}

func TestRoundTrips(t *testing.T) {
	box, codec := NewBox([]string{oldKey}, "p"), NewCodec([]string{oldKey}, "p")
	urlSafe := regexp.MustCompile(`^[\w-]+$`)
	for _, size := range []int{0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10_000} {
		message := []byte(strings.Repeat("\xff", size))
		sealed, text := box.Seal(message, nil), codec.Encode(message)
		if got, ok := box.Open(sealed, nil); !ok || !bytes.Equal(got, message) {
			t.Errorf("%d bytes do not open", size)
		}
		if got, ok := codec.Decode(text); !ok || !bytes.Equal(got, message) || !urlSafe.MatchString(text) {
			t.Errorf("%d bytes do not decode from %.100s", size, text)
		}
		if bytes.Equal(sealed, box.Seal(message, nil)) || text == codec.Encode(message) {
			t.Errorf("%d bytes are sealed the same way twice", size)
		}
	}
}

func TestTextIsDecodedOnlyWithinItsAge(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		codec := NewCodec([]string{"a key"}, "age")
		text := codec.Encode([]byte("plain"))
		time.Sleep(time.Hour)
		_, within := codec.DecodeWithin(text, 61*time.Minute)
		_, past := codec.DecodeWithin(text, 59*time.Minute)
		_, anyAge := codec.Decode(text)
		if !within || past || !anyAge {
			t.Errorf("within its age: %t, past it: %t, at any age: %t", within, past, anyAge)
		}
	})
}
