package accesslog

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
)

// Template is an nginx log_format, for a log whose fields cannot be told by their looks. The zero value is none.
type Template struct {
	names []string
	// texts has what comes before each variable, and what follows the last.
	texts []string
}

var (
	nginxVariable = regexp.MustCompile(`\$(\w+|\{\w+\})`)
	nginxEscapes  = strings.NewReplacer(`\t`, "\t", `\"`, `"`)
)

// ParseTemplate reads the text of a log_format, without its quotes.
func ParseTemplate(format string) (Template, error) {
	if format == "" {
		return Template{}, nil
	}
	format = nginxEscapes.Replace(format)
	t := Template{texts: nginxVariable.Split(format, -1)}
	for i, variable := range nginxVariable.FindAllString(format, -1) {
		if i > 0 && t.texts[i] == "" {
			return Template{}, fmt.Errorf("nothing parts %s from the variable before it", variable)
		}
		t.names = append(t.names, strings.Trim(variable, "${}"))
	}
	if len(t.names) == 0 {
		return Template{}, errors.New("it has no variables; put it in single quotes, or the shell replaces them")
	}
	return t, nil
}

// cells appends the variables' values, if the line fits.
func (t Template) cells(line string, into []string) (cells []string, fits bool) {
	if _, line, fits = strings.Cut(line, t.texts[0]); !fits {
		return into, false
	}
	for i, after := range t.texts[1:] {
		end := len(line)
		if after != "" {
			if end = endOfValue(line, after, strings.HasPrefix(t.names[i], "upstream_"), t.names[i] == "time_local"); end < 0 {
				return into, false
			}
		}
		into, line = append(into, line[:end]), line[end+len(after):]
	}
	return into, true
}

// endOfValue finds the text that follows a variable, passing over the spaces that are the variable's own.
func endOfValue(line, after string, isList, isLocalTime bool) int {
	from := 0
	if isLocalTime {
		from = min(len(line), len(commonLayout)+1)
	}
	for {
		i := strings.Index(line[from:], after)
		if i < 0 {
			return -1
		}
		switch end := from + i; {
		case isList && strings.HasPrefix(line[end:], " : "):
			from = end + len(" : ")
		case isList && after == "," && strings.HasPrefix(line[end:], ", "), isList && end > 0 && strings.HasPrefix(line[end-1:], ", "):
			from = end + 1
		default:
			return end
		}
	}
}
