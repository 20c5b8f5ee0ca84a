package credentials

import (
	"encoding/base64"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/cookie"
	"github.com/oidc-sidecar/oidc-sidecar/internal/seal"
)

const (
	// These begin the messages of the two cookies' tags.
	askedMessage   = "asked;"
	refusedMessage = "refused;"

	maxHeld     = 12
	refusedLife = 5 * time.Minute
	// typingTime tells a user's answer to a challenge from the browser's own retry.
	typingTime = time.Second
)

var tagBase64 = base64.RawURLEncoding.Strict()

// ownerCookies keeps in the browser whose credentials it holds. The cookies last as long as the
// credentials do, until it closes, and hold only keyed tags.
type ownerCookies struct {
	box *seal.Box
	jar *cookie.Jar
}

// ownerRecord is one cookie. Its name has the tag of a credential, and its value the tag of their holder.
type ownerRecord struct{ credentialTag, holderTag string }

func (r *ownerRecord) kind() cookie.Kind { return cookie.CredentialOwner(r.credentialTag) }

func newOwnerCookies(opts Options) *ownerCookies {
	return &ownerCookies{box: opts.Keys.Box("credentials"), jar: cookie.NewJar(opts.PublicURL, "")}
}

func (o *ownerCookies) tag(message string) string {
	return tagBase64.EncodeToString(o.box.Tag([]byte(message)))
}

func (o *ownerCookies) hasTag(message, text string) bool {
	tag, _ := tagBase64.DecodeString(text)
	return o.box.HasTag([]byte(message), tag)
}

// held returns the records, the oldest first.
func (o *ownerCookies) held(r *http.Request) []*ownerRecord {
	var records []*ownerRecord
	for _, c := range r.Cookies() {
		tag, isRecord := o.jar.OwnerTag(c.Name)
		if isRecord && len(records) < 2*maxHeld {
			records = append(records, &ownerRecord{credentialTag: tag, holderTag: c.Value})
		}
	}
	return records
}

// find returns the record of a credential, or nil.
func (o *ownerCookies) find(r *http.Request, credential string) *ownerRecord {
	for _, record := range o.held(r) {
		if o.hasTag(o.jar.CredentialPrefix()+credential, record.credentialTag) {
			return record
		}
	}
	return nil
}

func (o *ownerCookies) isHeldBy(record *ownerRecord, holder string) bool {
	return o.hasTag(o.jar.Name(record.kind())+";"+holder, record.holderTag)
}

// give makes holder the only one under whom a record's credential passes.
func (o *ownerCookies) give(h http.Header, record *ownerRecord, holder string) {
	o.jar.Set(h, record.kind(), o.tag(o.jar.Name(record.kind())+";"+holder), 0)
	o.jar.Set(h, cookie.CredentialAsked, "", cookie.Delete)
}

// record gives a new credential to holder, in place of the oldest if there are too many.
func (o *ownerCookies) record(h http.Header, r *http.Request, credential, holder string) {
	for records := o.held(r); len(records) >= maxHeld; records = records[1:] {
		o.jar.Set(h, records[0].kind(), "", cookie.Delete)
	}
	o.give(h, &ownerRecord{credentialTag: o.tag(o.jar.CredentialPrefix() + credential)}, holder)
}

func (o *ownerCookies) noteAsked(h http.Header, holder string) {
	o.jar.Set(h, cookie.CredentialAsked, o.tag(askedMessage+holder), 0)
}

func (o *ownerCookies) wasAsked(r *http.Request, holder string) bool {
	value, found := o.jar.First(r, cookie.CredentialAsked)
	return found && o.hasTag(askedMessage+holder, value)
}

func (o *ownerCookies) refusedAt(r *http.Request, holder string) (time.Time, bool) {
	value, found := o.jar.First(r, cookie.CredentialRefused)
	if !found {
		return time.Time{}, false
	}
	date, tag, _ := strings.Cut(value, ".")
	millis, _ := strconv.ParseInt(date, 10, 64)
	return time.UnixMilli(millis), o.hasTag(refusedMessage+holder, tag)
}

func (o *ownerCookies) noteRefused(h http.Header, r *http.Request, holder string) {
	if _, noted := o.refusedAt(r, holder); !noted {
		value := strconv.FormatInt(time.Now().UnixMilli(), 10) + "." + o.tag(refusedMessage+holder)
		o.jar.Set(h, cookie.CredentialRefused, value, refusedLife)
	}
}

// hasHadTimeToType reports that holder was challenged long enough ago to have typed an answer.
func (o *ownerCookies) hasHadTimeToType(r *http.Request, holder string) bool {
	at, noted := o.refusedAt(r, holder)
	return noted && time.Since(at) >= typingTime
}

func (o *ownerCookies) forgetRefused(h http.Header) {
	o.jar.Set(h, cookie.CredentialRefused, "", cookie.Delete)
}
