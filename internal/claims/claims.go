// Package claims reads what a provider says about a user, whatever shape it has.
package claims

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/tidwall/gjson"
)

// MaxDepth is how deeply arrays and objects may nest.
const MaxDepth = 32

// Set is a JSON object of claims. It stays text, so that a request pays only for
// the claims it reads and numbers keep every digit. The zero value is empty.
type Set string

// Parse checks data and returns it compacted. Of members with one name, at any depth,
// the last stands, as for the libraries that verify a token.
func Parse(data []byte) (Set, error) {
	var members map[string]any
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.UseNumber()
	if !json.Valid(data) || decoder.Decode(&members) != nil || members == nil {
		return "", errors.New("the claims are not a JSON object")
	}
	if !utf8.Valid(data) {
		return "", errors.New("the claims are not UTF-8")
	}
	if nestsTooDeep(data) {
		return "", fmt.Errorf("the claims nest more than %d levels deep", MaxDepth)
	}
	return join(members), nil
}

func nestsTooDeep(data []byte) bool {
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.UseNumber()
	for depth := 0; depth <= MaxDepth; {
		token, err := decoder.Token()
		if err != nil {
			return false
		}
		switch token {
		case json.Delim('{'), json.Delim('['):
			depth++
		case json.Delim('}'), json.Delim(']'):
			depth--
		}
	}
	return true
}

func join[T any](members map[string]T) Set {
	var out strings.Builder
	encoder := json.NewEncoder(&out)
	encoder.SetEscapeHTML(false)
	_ = encoder.Encode(members) // every member came from valid JSON
	return Set(strings.TrimSpace(out.String()))
}

func (s Set) members() map[string]json.RawMessage {
	members := map[string]json.RawMessage{}
	_ = json.Unmarshal([]byte(s), &members) // only the zero Set fails, and it has no members
	return members
}

// Names lists the top-level claims.
func (s Set) Names() []string { return slices.Sorted(maps.Keys(s.members())) }

// Without returns s less the named top-level claims.
func (s Set) Without(names ...string) Set {
	members := s.members()
	for _, name := range names {
		delete(members, name)
	}
	return join(members)
}

// Only returns the named top-level claims of s.
func (s Set) Only(names ...string) Set {
	members := s.members()
	maps.DeleteFunc(members, func(name string, _ json.RawMessage) bool { return !slices.Contains(names, name) })
	return join(members)
}

// Overlay returns s with the claims of top added or replaced. A null replaces nothing.
func (s Set) Overlay(top Set) Set {
	members := s.members()
	for name, value := range top.members() {
		if string(value) != "null" {
			members[name] = value
		}
	}
	return join(members)
}

func (s Set) member(name string) (found gjson.Result) {
	if isWord(name) && strings.HasPrefix(string(s), "{") {
		return gjson.Get(string(s), name) // faster, but it would read any other name as a query
	}
	gjson.Parse(string(s)).ForEach(func(key, value gjson.Result) bool {
		if key.Str == name {
			found = value
		}
		return key.Str != name
	})
	return found
}

func isWord(name string) bool {
	return name != "" && !strings.ContainsFunc(name, func(c rune) bool { return (c < 'a' || c > 'z') && c != '_' })
}

// Has reports whether the top-level claim is there, even as null.
func (s Set) Has(name string) bool { return s.member(name).Exists() }

// Text returns a top-level string, number or boolean as text, and "" for anything else.
func (s Set) Text(name string) string { return text(s.member(name)) }

// True reports whether a top-level claim is true or "true".
func (s Set) True(name string) bool { return strings.EqualFold(s.Text(name), "true") }

// Object returns a top-level claim that is an object.
func (s Set) Object(name string) (Set, bool) {
	if value := s.member(name); value.IsObject() {
		return Set(value.Raw), true
	}
	return "", false
}

// Time returns a top-level claim that counts seconds since 1970, as a number or in a string.
func (s Set) Time(name string) (time.Time, bool) {
	const year9999 = 253402300799
	seconds, err := json.Number(s.Text(name)).Float64()
	if err == nil && seconds >= 0 && seconds <= year9999 {
		return time.UnixMilli(int64(seconds * 1000)), true
	}
	return time.Time{}, false
}

// Values returns a claim as a list: a scalar is one value, an array its scalars,
// an object its keys. Nulls and empty strings are no values. The name is tried as
// written first, then as a dotted path, whose steps may hold dots themselves.
func (s Set) Values(name string) []string {
	if isWord(name) {
		return appendValue(nil, s.member(name))
	}
	return appendPath(nil, gjson.Parse(string(s)), name)
}

func appendPath(dst []string, parent gjson.Result, path string) []string {
	if parent.IsArray() {
		parent.ForEach(func(_, item gjson.Result) bool {
			dst = appendPath(dst, item, path)
			return true
		})
		return dst
	}
	if !parent.IsObject() {
		return dst
	}
	if value := Set(parent.Raw).member(path); value.Exists() {
		return appendValue(dst, value)
	}
	for i, before := 0, len(dst); i < len(path) && len(dst) == before; i++ {
		if path[i] == '.' {
			dst = appendPath(dst, Set(parent.Raw).member(path[:i]), path[i+1:])
		}
	}
	return dst
}

func appendValue(dst []string, value gjson.Result) []string {
	isObject := value.IsObject()
	value.ForEach(func(key, item gjson.Result) bool { // visits a scalar once
		if isObject {
			item = key
		}
		if t := text(item); t != "" {
			dst = append(dst, t)
		}
		return true
	})
	return dst
}

func text(value gjson.Result) string {
	switch value.Type {
	case gjson.String:
		return value.Str
	case gjson.Number, gjson.True, gjson.False:
		return value.Raw
	default:
		return ""
	}
}

// AccountName is what the user knows their account by, or fallback if no claim tells.
func (s Set) AccountName(fallback string) string {
	return cmp.Or(s.Text("email"), s.Text("preferred_username"), s.Text("name"), fallback)
}
