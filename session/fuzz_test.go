package session

import (
	"bytes"
	"errors"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/claims"
	"github.com/oidc-sidecar/oidc-sidecar/internal/cookie"
	"github.com/oidc-sidecar/oidc-sidecar/internal/store"
)

// FuzzDecodeRecord: whatever decodes is safe to use, and survives being written again.
func FuzzDecodeRecord(f *testing.F) {
	for _, seed := range []string{v1Record, v1Record + "more", v1Record[:70], "", "\x01\x00\x00\x00\x00\x00\x00\x00\x00\x01"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		s, ok := decodeRecord(data)
		if !ok {
			return
		}
		equal(t, "length of the pseudonym", len(s.User()), store.HashLen)
		if again, ok := decodeRecord(encodeRecord(s)); !ok || !reflect.DeepEqual(again, s) {
			t.Errorf("%+v came back as %+v, %t", s, again, ok)
		}
	})
}

// FuzzStoredSession: any login comes back as it was, and no change to its stored bytes gets in.
func FuzzStoredSession(f *testing.F) {
	f.Add("ann", "1", `{"a":1}`, uint(0), []byte{2})
	f.Add("\xff\x00", "", "", uint(40), []byte("other"))
	f.Fuzz(func(t *testing.T, sub, sid, set string, at uint, patch []byte) {
		s := newSite(t, nil, withTokens)
		made := s.login(sub, sid, func(l *Login) { l.Claims = claims.Set(set) })
		if got := must(s.reload(made)); got.Subject != sub || got.SID != sid || got.Claims != made.Claims {
			t.Errorf("%+v came back as %+v", made, got)
		}
		key := made.ref.key([]string{recordKind, tokensKind}[at%2])
		sealed := valueOf(s.store, key)
		changed := bytes.Clone(sealed)
		if copy(changed[at/2%uint(len(changed)):], patch); !bytes.Equal(changed, sealed) {
			must(s.store.Put(bg, key, changed, time.Hour, store.Always))
			s.wantEnded(made)
		}
	})
}

// FuzzCookieReader: no header but the sealed cookie names a session, and other
// cookies, however odd, do not hide that one.
func FuzzCookieReader(f *testing.F) {
	name, value, _ := strings.Cut(v1Cookie, "=")
	for _, seed := range []string{"", v1Cookie, v1Cookie[:99], name + `="` + value + `"`, `a="b;c"; ;==;` + name, "\x00\xff ,"} {
		f.Add(seed, "theme=dark")
	}
	m := newSite(f, nil).Manager
	f.Fuzz(func(t *testing.T, before, after string) {
		r := requestWith(before, after)
		refs := m.appendRefs(nil, r)
		for _, found := range refs {
			equal(t, "the session named", found.member+strings.Join(found.indexes, ""), v1Member+v1User+v1SID)
		}
		if _, err := m.Load(r); !errors.Is(err, ErrNone) || len(refs) > cookie.MaxValues {
			t.Errorf("Load gave %v for %d cookies", err, len(refs))
		}
		if strings.Count(before, name) < cookie.MaxValues && len(m.appendRefs(nil, requestWith(before+";"+v1Cookie+";"+after))) == 0 {
			t.Error("the session's cookie was not found")
		}
	})
}
