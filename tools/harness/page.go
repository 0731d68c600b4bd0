//go:build linux

package harness

import (
	"fmt"
	"os"
	"strings"
)

// Section is the part of a Markdown page between <!-- begin NAME --> and <!-- end NAME -->, which a tool remakes.
type Section struct{ Page, Name string }

// Check fails if the page or its markers are missing. A long run calls it first.
func (s Section) Check() error {
	_, _, err := s.surroundings()
	return err
}

// Replace leaves the rest of the page as it is.
func (s Section) Replace(text string) error {
	before, after, err := s.surroundings()
	if err != nil {
		return err
	}
	return os.WriteFile(s.Page, []byte(before+"\n\n"+strings.TrimSpace(text)+"\n\n"+after), 0o600)
}

func (s Section) surroundings() (before, after string, err error) {
	page, err := os.ReadFile(s.Page)
	if err != nil {
		return "", "", err
	}
	begin, end := "<!-- begin "+s.Name+" -->", "<!-- end "+s.Name+" -->"
	before, rest, _ := strings.Cut(string(page), begin)
	_, after, found := strings.Cut(rest, end)
	if !found {
		return "", "", fmt.Errorf("%s: want %s and then %s", s.Page, begin, end)
	}
	return before + begin, end + after, nil
}

// TableHead begins a Markdown table, given its headings with " | " between them.
func TableHead(headings string) string {
	return "| " + headings + " |\n" + strings.Repeat("| --- ", 1+strings.Count(headings, " | ")) + "|\n"
}
