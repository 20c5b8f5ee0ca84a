// Package session says what a session is, and keeps it.
//
// A session is valid while its record exists and it is a member of each of its indexes.
// Whatever is lost or half written can therefore only end a session, never hide one from a
// logout. A logout is a dated event, which can be written again at any time.
//
// The package reaches its database only through [Store].
//
// The package is a part of the oidc-sidecar command, and no library. A Manager and a Redis
// store need options of internal types. Another module can use the errors, the constants
// and the plain data types, such as [Selector] and [Tokens].
package session
