package proxyname

import (
	"regexp"
	"testing"

	"pgregory.net/rapid"
)

func TestAnyNameSurvives(t *testing.T) {
	identifier := regexp.MustCompile(`^[\w.:-]*$`)
	rapid.Check(t, func(t *rapid.T) {
		name := rapid.OneOf(rapid.String(), rapid.StringMatching(`[a :/20F]{0,6}`)).Draw(t, "name")
		if text := Encode(name); !identifier.MatchString(text) || Decode(text) != name {
			t.Fatalf("%q became %q and then %q", name, text, Decode(text))
		}
	})
	for _, typed := range []string{"eu/fra", "db:5432", "a:", "zürich"} {
		if got := Decode(typed); got != typed {
			t.Errorf("%q, typed by hand, became %q", typed, got)
		}
	}
}

func TestEndpoints(t *testing.T) {
	for endpoint, want := range map[string]string{
		"127.0.0.1:80": "127.0.0.1", "[0::1]:80": "::1", "web-1.example:80": "web-1.example",
		"web": "", "web:0": "", "web:http": "", "web:65536": "", ":80": "", "a b:80": "", "a\n:80": "", "http://web:80": "",
	} {
		if host, _, err := SplitEndpoint(endpoint); host != want || (err != nil) != (want == "") {
			t.Errorf("%q: host %q, error %v", endpoint, host, err)
		}
	}
}
