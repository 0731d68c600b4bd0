package accesslog

import (
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

// notation is how a column writes its numbers. The zero value has a decimal point.
type notation struct{ decimalComma bool }

var (
	withoutCommas = strings.NewReplacer(",", "", " ", "", "'", "", "\u2019", "", "\u00a0", "", "\u202f", "")
	commaToPoint  = strings.NewReplacer(",", ".", ".", "")
)

var pointsBetweenThousands = regexp.MustCompile(`^[1-9]\d{0,2}(\.\d{3})+$`)

// notationOf takes a comma for the decimal mark if any value could not have it between thousands,
// or if most values are whole numbers of up to three digits, and the only points could be between thousands.
func notationOf(values []string) notation {
	small, grouped := 0, 0
	for _, text := range values {
		if isDigits(text) && len(text) <= 3 {
			small++
		} else if pointsBetweenThousands.MatchString(text) {
			grouped++
		}
	}
	return notation{decimalComma: grouped > 0 && small > grouped && small+grouped == len(values) || slices.ContainsFunc(values, func(text string) bool {
		whole, fraction, found := strings.Cut(text, ",")
		return found && isDigits(fraction) && (len(fraction) != 3 || len(whole) > 3 || whole == "0")
	})}
}

// parse reads a finite number that is not negative.
func (n notation) parse(text string) (float64, bool) {
	if n.decimalComma {
		text = commaToPoint.Replace(text)
	}
	x, err := strconv.ParseFloat(text, 64)
	if err != nil {
		x, err = strconv.ParseFloat(withoutCommas.Replace(text), 64)
	}
	return x, err == nil && x >= 0 && x <= math.MaxFloat64
}

func (n notation) parseAll(values []string) (numbers []float64) {
	for _, text := range values {
		if x, ok := n.parse(text); ok {
			numbers = append(numbers, x)
		}
	}
	return numbers
}

// stopwatch reads the durations of one column.
type stopwatch struct {
	// unit is the seconds in a number that names no unit of its own.
	unit   float64
	digits notation
}

func (s stopwatch) read(text string) (seconds float64, ok bool) {
	if strings.HasSuffix(text, "s") {
		if s.digits.decimalComma {
			text = commaToPoint.Replace(text)
		}
		d, err := time.ParseDuration(strings.ReplaceAll(text, " ", ""))
		return d.Seconds(), err == nil && d >= 0
	}
	if isAbsent(text) {
		return 0, false
	}
	n, ok := s.digits.parse(text)
	return n * s.unit, ok && n*s.unit < lastSecond
}

func isAbsent(text string) bool { return text == "" || text == "-" }

func isDigits(text string) bool {
	return text != "" && !strings.ContainsFunc(text, func(c rune) bool { return c < '0' || c > '9' })
}

func median(numbers []float64) float64 {
	if len(numbers) == 0 {
		return 0
	}
	return slices.Sorted(slices.Values(numbers))[len(numbers)/2]
}
