package claims

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
)

func nested(depth int) string {
	return `{"a":` + strings.Repeat("[", depth-1) + strings.Repeat("]", depth-1) + "}"
}

func TestParse(t *testing.T) {
	for data, want := range map[string]string{
		` { "b" : [ 1, 2 ], "a" : "<&>" } `: `{"a":"<&>","b":[1,2]}`,
		`{"sub":"ann","s\u0075b":"bob"}`:    `{"sub":"bob"}`,
		`{"id":12345678901234567890123}`:    `{"id":12345678901234567890123}`,
		nested(MaxDepth):                    nested(MaxDepth),
		nested(MaxDepth + 1):                "the claims nest more than 32 levels deep",
		"{\"a\":\"\xff\"}":                  "the claims are not UTF-8",
		`null`:                              "the claims are not a JSON object",
		`[]`:                                "the claims are not a JSON object",
		`{}{}`:                              "the claims are not a JSON object",
		``:                                  "the claims are not a JSON object",
	} {
		set, err := Parse([]byte(data))
		if err != nil {
			set = Set(err.Error())
		}
		if string(set) != want {
			t.Errorf("Parse(%q) gave %q, want %q", data, set, want)
		}
	}
}

const sample Set = `{"a.b":"as written","a":{"b":"by path","c":{"d.e":"mixed"}},"groups":["x","",null,7,true,["deep"],{}],` +
	`"https://app.example/roles":{"admin":{},"dev":{}},"id":12345678901234567890,"none":null,` +
	`"orgs":[{"name":"p"},{"name":["q","r"]},"name"],"yes":"True","no":false,"exp":1700000000.5,"iat":"1700000000","old":-1,"far":1e99}`

func TestValues(t *testing.T) {
	for name, want := range map[string][]string{
		"a.b": {"as written"}, "a.c.d.e": {"mixed"}, "groups": {"x", "7", "true"}, "orgs.name": {"p", "q", "r"},
		"https://app.example/roles": {"admin", "dev"}, "id": {"12345678901234567890"}, "no": {"false"},
		"none": nil, "missing": nil, "": nil, "a.": nil, "id.x": nil, "Groups": nil,
		"gr*": nil, "groups.#": nil, "groups.0": nil, "@this": nil, // no query language
	} {
		if got := sample.Values(name); !slices.Equal(got, want) {
			t.Errorf("the values of %q are %q, want %q", name, got, want)
		}
	}
}

func TestTopLevelReaders(t *testing.T) {
	object := func(name string) string { set, ok := sample.Object(name); return fmt.Sprint(set, " ", ok) }
	millis := func(name string) string {
		if when, ok := sample.Time(name); ok {
			return fmt.Sprint(when.UnixMilli())
		}
		return "none"
	}
	const set Set = `{"a":1,"b":2}`
	for _, test := range [][2]string{
		{sample.Text("id") + sample.Text("groups") + sample.Text("none") + sample.Text("a.c.d.e"), "12345678901234567890"},
		{fmt.Sprint(sample.Has("none"), sample.Has("b")), "true false"},
		{fmt.Sprint(sample.True("yes"), sample.True("no"), sample.True("id")), "true false false"},
		{object("https://app.example/roles"), `{"admin":{},"dev":{}} true`},
		{object("groups"), " false"},
		{millis("exp") + " " + millis("iat"), "1700000000500 1700000000000"},
		{millis("old") + millis("far") + millis("yes") + millis("missing"), "nonenonenonenone"},
		{fmt.Sprint(set.Names(), Set("").Names(), Set("").Values("a")), "[a b] [] []"},
		{string(set.Without("a", "z")), `{"b":2}`},
		{string(set.Only("a", "z")), `{"a":1}`},
		{string(set.Overlay(`{"a":null,"b":3,"c":4}`)), `{"a":1,"b":3,"c":4}`},
		{string(Set("").Overlay(set)), string(set)},
	} {
		if test[0] != test[1] {
			t.Errorf("got %s, want %s", test[0], test[1])
		}
	}
}

// valuesOf is Values on what encoding/json decodes.
func valuesOf(parent any, path string) (values []string) {
	switch parent := parent.(type) {
	case []any:
		for _, item := range parent {
			values = append(values, valuesOf(item, path)...)
		}
	case map[string]any:
		if value, ok := parent[path]; ok {
			return listOf(value)
		}
		for i := 0; i < len(path) && len(values) == 0; i++ {
			if path[i] == '.' {
				values = valuesOf(parent[path[:i]], path[i+1:])
			}
		}
	}
	return values
}

func listOf(value any) (values []string) {
	switch value := value.(type) {
	case map[string]any:
		values = slices.Collect(maps.Keys(value))
	case []any:
		for _, item := range value {
			values = append(values, textOf(item))
		}
	default:
		values = []string{textOf(value)}
	}
	return slices.DeleteFunc(values, func(text string) bool { return text == "" })
}

func textOf(value any) string {
	switch value.(type) {
	case string, json.Number, bool:
		return fmt.Sprint(value)
	default:
		return ""
	}
}

// FuzzLookup: a claim reads as encoding/json reads it, so that the sidecar and the
// libraries that verify a token never see two different users in it.
func FuzzLookup(f *testing.F) {
	for _, name := range []string{"a.b", "a.c.d.e", "groups", "orgs.name", "a", "id", ""} {
		f.Add(string(sample), name)
	}
	f.Add(`{"a":{"b":"first","b":"last"}}`, "a.b")
	f.Add(`{"a":{"b":1,"b":2}}`, "a")
	f.Add(`{"sub":"\ud83d\ude00 \" \\ \/ \u0000 \u2028"}`, "sub")
	f.Add(`{"sub":"ann\ud800\u0041"}`, "sub")
	f.Fuzz(func(t *testing.T, data, name string) {
		set, err := Parse([]byte(data))
		if err != nil {
			return
		}
		var want map[string]any
		decoder := json.NewDecoder(strings.NewReader(data))
		decoder.UseNumber()
		if err := decoder.Decode(&want); err != nil {
			t.Fatal(err)
		}
		if _, has := want[name]; set.Has(name) != has || set.Text(name) != textOf(want[name]) {
			t.Errorf("Has gave %t and Text %q, want %t and %q", set.Has(name), set.Text(name), has, textOf(want[name]))
		}
		got, values := slices.Sorted(slices.Values(set.Values(name))), slices.Sorted(slices.Values(valuesOf(want, name)))
		if !slices.Equal(got, values) {
			t.Errorf("Values gave %q, want %q", got, values)
		}
		if again, err := Parse([]byte(set)); err != nil || again != set {
			t.Errorf("%s parses again as %s, %v", set, again, err)
		}
	})
}
