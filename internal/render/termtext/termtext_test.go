package termtext

import "testing"

func TestSafe(t *testing.T) {
	for text, want := range map[string]string{
		"zürich west": "zürich west",
		"a\tb":        `"a\tb"`,
		"\x1b[2J":     `"\x1b[2J"`,
		"\xff":        `"\xff"`,
		"a\u202eb":    `"a\u202eb"`,
	} {
		if got := Safe(text); got != want {
			t.Errorf("Safe(%q) = %s, want %s", text, got, want)
		}
	}
}
