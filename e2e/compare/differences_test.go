package compare

import (
	"net/http"
	"strings"
)

// The regressions of the second release.
const (
	basicCredentials = "a client's own credentials"
	ownDestination   = "an API's own Destination"
	bareDestination  = "a bare name as Destination"
)

// differences is all in which the releases differ from each other, or the new build from both.
// For each field, the first entry that applies decides.
var differences = []difference{
	{
		name:   "our pages in the app's frames",
		reason: "A frame of the app would stay blank if the app could not frame the sidecar's pages.",
		when: func(tr trial) bool {
			return tr.first[toClient("Server")] == "" && tr.first[toClient("X-Frame-Options")] != ""
		},
		fields: []string{toClient("X-Frame-Options")},
		right:  secondIsRight,
	},
	{
		name:   "a Basic challenge where tokens are taken",
		reason: "git and WebDAV clients send a token only as a password, and only when asked.",
		when: func(tr trial) bool {
			asked := strings.Contains(tr.second[toClient("Www-Authenticate")], "Basic")
			stoppedEarlier := tr.second.refusedWith(http.StatusBadRequest) && (hasOwnDestination(tr) || hasBareDestination(tr))
			return tr.site.takesTokens() && tr.first.refusedWith(http.StatusUnauthorized) && (asked || stoppedEarlier)
		},
		fields: []string{toClient("Www-Authenticate")},
		right:  func(first, _ string) string { return first + "\nWww-Authenticate: Basic realm=\"example.com\"" },
	},
	{
		name:   "a token as a password",
		reason: "It signs in such a client. The app, which might log it, does not get it even beside a session.",
		when:   func(tr trial) bool { return tr.site.takesTokens() && tr.request.has(tokenAsPassword) },
		right:  secondIsRight,
	},
	{
		name:   "any Destination where the app has other addresses",
		reason: "Some uploads name their target in a PUT, and the app would not know the public address.",
		when:   func(tr trial) bool { return tr.site.movesAddresses() && hasOwnDestination(tr) },
		fields: []string{toApp("Destination")},
		right: func(first, _ string) string {
			return strings.NewReplacer(" https://example.com/wiki/", " http://inside.example:8080/", " /wiki/", " /").Replace(first)
		},
	},
	{
		name:   ownDestination,
		reason: "Only in a COPY or a MOVE is it a place that is written to. Elsewhere it is not judged, refused or rewritten.",
		when:   hasOwnDestination,
		right:  firstIsRight,
	},
	{
		name:   bareDestination,
		reason: "CouchDB copies a document so, and no stricter rule covers the name.",
		when:   hasBareDestination,
		right:  firstIsRight,
	},
	{
		name:   "a COPY or MOVE is judged by where it writes",
		reason: "Otherwise a user could write where the rules keep them out.",
		when: func(tr trial) bool {
			return tr.request.copies() && !tr.second.reachedApp() && (tr.first.reachedApp() || tr.first[status] != tr.second[status])
		},
		right: secondIsRight,
	},
	{
		name:   "WebDAV addresses are moved to the app's",
		reason: "A WebDAV server refuses a Destination or a condition that is not on its own scheme, host and path.",
		when:   func(tr trial) bool { return tr.request.isFrom(webDAV) || tr.request.copies() },
		fields: []string{toApp("Destination"), toApp("If")},
		right:  secondIsRight,
	},
	{
		name:   "Origin and Referer are moved with the host and path",
		reason: "An app that checks them against Host would refuse its own forms.",
		when: func(tr trial) bool {
			return tr.site.movesAddresses() && (tr.request.has(ownOrigin) || tr.request.has(ownReferer))
		},
		fields: []string{toApp("Origin"), toApp("Referer")},
		right:  secondIsRight,
	},
	{
		name:   basicCredentials,
		reason: "They are withheld only in a browser that has changed users, and no client here has.",
		when:   func(tr trial) bool { return tr.request.has(basic) || tr.request.has(digest) },
		fields: []string{toApp("Authorization")},
		right:  firstIsRight,
	},
	{
		name:   "cookies that tell a browser's users apart",
		reason: "They note who signed in last, and whose Basic or Digest credentials the browser holds.",
		when: func(tr trial) bool {
			return strings.Contains(tr.second[ownCookies], "_last_login=") || strings.Contains(tr.second[ownCookies], "_auth1_")
		},
		fields: []string{ownCookies},
		right:  secondIsRight,
	},
	{
		name:   "the result of a POST may be cached",
		reason: "With no-store, Back would ask to send the form again.",
		when:   func(tr trial) bool { return tr.request.method == http.MethodPost && tr.second.reachedApp() },
		fields: []string{toClient("Cache-Control")},
		right:  secondIsRight,
	},
	{
		name:   "more page loads lead to a login",
		reason: "The first release took these for scripts, and showed their users JSON.",
		when: func(tr trial) bool {
			return tr.request.isFrom(serviceWorker, webView, explorer8) && tr.first.refusedWith(http.StatusUnauthorized)
		},
		right: secondIsRight,
	},
	{
		name:   "a login in the app's own frame has prompt=none",
		reason: "Providers refuse to show their form in a frame. The sidecar offers a link out of it.",
		when:   func(tr trial) bool { return tr.request.isFrom(ownFrame) && tr.first.refusedWith(http.StatusFound) },
		fields: []string{toClient("Location")},
		right:  secondIsRight,
	},
}

func hasOwnDestination(tr trial) bool {
	return tr.request.value("Destination") != "" && !tr.request.copies()
}

func hasBareDestination(tr trial) bool {
	return tr.request.copies() && strings.HasPrefix(tr.request.value("Destination"), "newdoc")
}
