//go:build linux

package flood

import "slices"

// sender gathers one kind of strangers.
type sender = func(*crowd)

type load struct {
	name  string
	setup setup
	// reaches is the label of a limit in oidc_sidecar_shed_total that the load is sure to pass, or "".
	reaches string
	senders []sender
}

var (
	// anonymous hold memory, and storing make entries or calls.
	anonymous = []sender{idleConnections, slowLargeHeads, slowHeadsOfShortLines, slowBodies, largeFormsOnEveryRoute, longQueries, madeUpLogoutTokens}
	storing   = []sender{longReturnAddresses, madeUpCallbacks, madeUpSIDs}
)

var loads = []load{
	{"idle connections", defaults, "connections", []sender{idleConnections}},
	{"slow heads", defaults, "connections", []sender{slowHeads}},
	{"slow large heads", defaults, "connections", []sender{slowLargeHeads}},
	{"slow heads of short lines", defaults, "connections", []sender{slowHeadsOfShortLines}},
	{"slow bodies", defaults, "requests", []sender{slowBodies}},
	{"slow bodies after heads of short lines", defaults, "", []sender{slowBodiesAfterShortLines}},
	{"large forms", defaults, "", []sender{largeFormsOnEveryRoute, largeFormsToTheApp}},
	{"pipelined requests", defaults, "", []sender{pipelinedRequests}},
	{"long queries", defaults, "", []sender{longQueries}},
	{"made-up addresses, callbacks and sids", defaults, "", storing},
	{"made-up logout tokens", defaults, "", []sender{slowKeys, madeUpLogoutTokens}},
	{"logins of refused accounts", defaults, "", []sender{refusedLogins}},
	{"forms of refused accounts", defaults, "", []sender{formsOf(refusedAccounts)}},
	{"forms of logged-out accounts", defaults, "", []sender{formsOf(loggedOutAccounts)}},
	{"forms of idle accounts", defaults, "", []sender{formsOf(idleAccounts)}},
	{"long part headers of idle accounts", defaults, "", []sender{longPartHeaders}},
	{"connections that outlast their session", defaults, "", []sender{slowHeadsAfterLogout}},
	{"admin listener", defaults, "", []sender{unreadMetrics, slowBodiesToProbes}},
	{"uploads to a public path", withPublicPath, "transfers", []sender{slowPublicUploads}},
	{"downloads from a public path", withPublicPath, "", []sender{unreadPublicDownloads}},
	{"idle HTTP2 connections", withTLS, "connections", []sender{idleHTTP2Connections}},
	{"unread HTTP2 answers", withTLS, "", []sender{unreadHTTP2Answers}},
	{"slow HTTP2 bodies", withTLS, "", []sender{slowHTTP2Bodies}},
	{"store in the process", withoutRedis, "", append([]sender{formsOf(loggedOutAccounts)}, storing...)},
	{"all at once", defaults, "connections", slices.Concat(anonymous, storing, []sender{formsOf(idleAccounts)})},
}
