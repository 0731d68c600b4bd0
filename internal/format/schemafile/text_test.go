package schemafile

import "testing"

func TestShortWordsInACodePage(t *testing.T) {
	for raw, want := range map[string]string{
		"name: \xec\xf1\xea":     "", // Cyrillic in Windows-1251
		"name: \xbe\xa9-1\n":     "", // a Chinese character in GBK
		"name: a # \xec\xf1\xea": "name: a # ìñê",
		"name: \xc5, cr\xe9\xe9": "name: Å, créé",
		"name: \xc4\xe4nekoski":  "name: Äänekoski",
	} {
		if got, mistake := cleanText([]byte(raw)); string(got) != want || (mistake != nil) != (want == "") {
			t.Errorf("%q gives %q, %v", raw, got, mistake)
		}
	}
}
