package schemafile

// These bound the memory and time that any file can take.
// A fleet of 100,000 typical sites is 30 MB, with 4 million separators and 2 million values.
const (
	maxFileBytes   = 64 << 20
	maxSeparators  = 6_000_000 // counted before parsing, since a parsed node takes 160 bytes
	maxValues      = 5_000_000 // with aliases expanded
	maxDepth       = 100
	maxMistakes    = 1000
	maxComparisons = 3_000_000 // after which mistakes come without suggestions
)
