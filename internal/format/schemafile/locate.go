package schemafile

import (
	"go.yaml.in/yaml/v3"
	"google.golang.org/protobuf/reflect/protoreflect"
)

// locate gives mistakes their lines by decoding once more, so that a good file pays nothing for positions.
func locate(mistakes []Mistake, doc *document, scratch protoreflect.Message) {
	d := newDecoder(doc)
	d.lines = map[string]int{}
	for _, mistake := range mistakes {
		for place := range outward(mistake.Path) {
			d.lines[place] = 0
		}
	}
	d.lines[""] = doc.root.Line
	d.message(doc.root, scratch, Root())
	for i, mistake := range mistakes {
		for place := range outward(mistake.Path) {
			if mistakes[i].Line = d.lines[place]; mistakes[i].Line > 0 {
				break
			}
		}
	}
}

// mark records the line of a path, if it is wanted.
func (d *decoder) mark(at *Path, n *yaml.Node) {
	if d.lines == nil {
		return
	}
	path := at.String()
	if _, wanted := d.lines[path]; wanted {
		d.lines[path] = n.Line
	}
}
