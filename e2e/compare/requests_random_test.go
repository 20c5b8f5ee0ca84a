package compare

import (
	"math/rand/v2"
	"slices"
	"strings"
)

// The seed is fixed, so that a failure can be repeated.
const (
	seed           = 1
	randomRequests = 300
)

// atRandom combines the parts of the other requests in ways that nobody thought of.
func atRandom() (conversations []conversation) {
	dice := rand.New(rand.NewPCG(seed, 0))
	for range randomRequests {
		conversations = append(conversations, conversation{randomRequest(dice)})
	}
	return conversations
}

func randomRequest(dice *rand.Rand) request {
	r := pick(dice, slices.Concat(loads, programs, programs, []request{form, foreignForm, webDAV}))
	r.method = pick(dice, []string{"GET", "GET", "GET", "HEAD", "POST", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "PROPFIND", "MOVE"})
	r.path = randomPath(dice)
	r.user = pick(dice, []user{visitor, staff, staff, staff, admin, outsider})
	r.answer = pick(dice, answers)
	for range dice.IntN(4) {
		line := pick(dice, slices.Concat(ownHeaders, proxyHeaders, []string{basic, basic, basic, digest}))
		if name, _, _ := strings.Cut(line, ":"); r.value(name) == "" {
			r = r.with(line)
		}
	}
	switch r.method {
	case "MOVE":
		return r.with("Destination: " + pick(dice, destinations))
	case "POST", "PUT", "PATCH":
		return withRandomBody(dice, r)
	default:
		return r
	}
}

func randomPath(dice *rand.Rand) string {
	path := pick(dice, []string{"/docs", "/docs", "/static", "/admin", "/records"})
	for range dice.IntN(4) {
		path += "/" + pick(dice, []string{"a", "B.php", "", ".", "..", "a%20b", "%2F", "Zo%C3%AB", "a;v=1", "~me", "a:b@c", "logout"})
	}
	return path + pick(dice, []string{"", "", "?", "?a=1&a=2", "?q=a+b%26c", "?next=/admin/", "?code=1&state=2", "?ticket=1"})
}

func withRandomBody(dice *rand.Rand, r request) request {
	contentType := pick(dice, []string{formType, multipartType, "text/plain", "application/json", "application/octet-stream"})
	body := make([]byte, 1+dice.IntN(5000))
	for i := range body {
		body[i] = byte(dice.Uint32())
	}
	if dice.IntN(3) == 0 {
		return r.sendingChunks(contentType, "first", string(body))
	}
	return r.sending(contentType, string(body))
}

func pick[T any](dice *rand.Rand, choices []T) T { return choices[dice.IntN(len(choices))] }
