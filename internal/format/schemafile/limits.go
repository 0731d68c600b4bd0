package schemafile

import (
	"bytes"
	"fmt"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"
)

// These bound the memory and time that any file can take.
// A fleet of 100,000 typical sites is 30 MB, with 4 million separators and 2 million values.
const (
	maxFileBytes   = 64 << 20
	maxSeparators  = 6_000_000 // counted before parsing, since a parsed node takes 160 bytes
	maxValues      = 6_000_000 // with aliases expanded
	maxDepth       = 100
	maxMistakes    = 1000
	maxComparisons = 3_000_000 // after which mistakes come without suggestions

	// allowancePerItem is the further separators and values for each item of a bounded top-level list,
	// so that the limit on their number and that on the file's size are the ones that count.
	allowancePerItem = 24
	// smallFileBytes is a size that takes no time to parse, whatever it holds.
	smallFileBytes = 1 << 20
)

// Bounds gives, by field name, the most items that a list may have. A large file with a longer
// one is refused before it is parsed. In a small file they are left to the check.
type Bounds map[string]int

// admit returns the allowance that a text's lists earn it, or the limit that it passes.
func (b Bounds) admit(text []byte, lists []listing) (allowance int, refusal *Mistake) {
	earned := map[string]int{}
	for _, l := range lists {
		most, bounded := b[l.key]
		if bounded && l.items > most {
			return 0, &Mistake{Line: lineAt(text, l.start), Path: l.key, Message: fmt.Sprintf("%d entries are above the limit of %d", l.items, most)}
		}
		if bounded && l.topLevel && earned[l.key] == 0 {
			earned[l.key] = allowancePerItem * l.items
			allowance += earned[l.key]
		}
	}
	separators := 0
	for _, separator := range []string{",", ":", "[", "{", "?", "- ", "-\t", "-\n"} {
		separators += bytes.Count(text, []byte(separator))
	}
	if separators > maxSeparators+allowance {
		return 0, &Mistake{Message: "the file holds too many values"}
	}
	return allowance, nil
}

func tooManyOnceExpanded(line int) *Mistake {
	return &Mistake{Line: line, Message: "the file holds too many values once its aliases are expanded"}
}

// expansion counts the values that decoding is sure to visit, going through each anchor only once.
type expansion map[*yaml.Node]float64

func (e expansion) of(n *yaml.Node, depth int) (values float64) {
	if n.Kind == yaml.AliasNode {
		n = n.Alias
	}
	if n.Anchor != "" {
		if known, seen := e[n]; seen {
			return known
		}
		e[n] = 0
		defer func() { e[n] = values }()
	}
	switch {
	case depth > maxDepth:
	case n.Kind == yaml.SequenceNode:
		for _, item := range n.Content {
			values += 1 + e.of(item, depth+1)
		}
	case n.Kind == yaml.MappingNode:
		for pair := range slices.Chunk(n.Content, 2) {
			// What is merged in may be overridden, and the top level's x- fields only hold anchors.
			if values++; pair[0].Tag != "!!merge" && (depth > 0 || !strings.HasPrefix(pair[0].Value, "x-")) {
				values += e.of(pair[1], depth+1)
			}
		}
	}
	return values
}
