package compare

import "slices"

const lockToken = "<opaquelocktoken:e71d4fae-5dec-22d6-fea5-00a0c91e6be4>"

var (
	webDAV  = client("a WebDAV client", "User-Agent: Microsoft-WebDAV-MiniRedir/10.0.19045", "translate: f")
	couchDB = client("a CouchDB client", "Accept: application/json")
)

// destinations are places to copy or move to: under each kind of rule, and elsewhere.
var destinations = []string{
	"{url}/dav/b.txt", "{base}/dav/b%20c.txt", "{url}/static/b.txt", "{url}/admin/b.txt", "{base}/admin/b.txt",
	"{url}/records/8", "{url}/dav/../admin/b.txt", "https://other.example/admin/b.txt",
}

func fromWebDAVClients() []conversation {
	return slices.Concat(alone(listingsAndLocks()...), alone(copiesAndMoves()...))
}

func listingsAndLocks() []request {
	const xml = "text/xml; charset=utf-8"
	return byEach([]user{visitor, staff, outsider},
		webDAV.to("OPTIONS /dav/"),
		webDAV.to("PROPFIND /dav/").with("Depth: 1").sending(xml, `<propfind xmlns="DAV:"><allprop/></propfind>`).answered(multiStatus),
		webDAV.to("PROPFIND /dav/").with("Depth: 0", basic).answered(multiStatus),
		webDAV.to("PROPFIND /dav/").with("Depth: 0").answered(basicChallenge),
		webDAV.to("PROPPATCH /dav/a.txt").sending(xml, `<propertyupdate xmlns="DAV:"/>`).answered(multiStatus),
		webDAV.to("REPORT /dav/calendar/").with("Depth: 1").sending(xml, `<sync-collection xmlns="DAV:"/>`).answered(multiStatus),
		webDAV.to("MKCOL /dav/new/").answered(created),
		webDAV.to("LOCK /dav/a.txt").with("Timeout: Second-3600").sending(xml, `<lockinfo xmlns="DAV:"/>`).answered(multiStatus),
		webDAV.to("PUT /dav/a.txt").with("If: ("+lockToken+")").sending("text/plain", "new").answered(noContent),
		webDAV.to("PUT /dav/a.txt").with("If: <{url}/dav/a.txt> ("+lockToken+` ["1"])`).sending("text/plain", "new"),
		webDAV.to("DELETE /dav/a.txt").with("If: <{base}/dav/> (Not <DAV:no-lock>) <https://other.example/a> ("+lockToken+")"),
		webDAV.to("UNLOCK /dav/a.txt").with("Lock-Token: "+lockToken).answered(noContent),
	)
}

func copiesAndMoves() (requests []request) {
	for _, place := range destinations {
		transfer := webDAV.with("Destination: "+place, "Overwrite: F").answered(created)
		requests = append(requests, byEach([]user{staff, admin}, transfer.to("COPY /dav/a.txt"), transfer.to("MOVE /dav/a.txt"))...)
		requests = append(requests, transfer.to("POST /dav/a.txt").with("X-HTTP-Method-Override: MOVE").by(staff))
	}
	return append(requests, byEach([]user{visitor, staff, outsider},
		webDAV.to("COPY /dav/a.txt"),
		webDAV.to("COPY /static/a.txt").with("Destination: {url}/dav/b.txt"),
		webDAV.to("MOVE /dav/a.txt").with("Destination: {url}/dav/b.txt", "If: <{url}/dav/a.txt> ("+lockToken+")"),
		couchDB.to("COPY /db/doc").with("Destination: newdoc").answered(created),
		couchDB.to("COPY /db/doc").with("Destination: newdoc?rev=1-967a00df").answered(created),
	)...)
}
