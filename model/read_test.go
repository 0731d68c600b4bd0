package model

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"

	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"

	"github.com/sluice-lb/sluice/internal/format/schemafile"
)

func TestReferenceModelsReadBackFromEveryForm(t *testing.T) {
	paths, err := filepath.Glob("testdata/*.yaml")
	if err != nil || len(paths) == 0 {
		t.Fatalf("found %d models: %v", len(paths), err)
	}
	for _, path := range paths {
		want, err := ReadFile(path)
		if err != nil {
			t.Fatal(err)
		}
		for form, write := range map[string]func(proto.Message) ([]byte, error){
			"yaml": schemafile.YAML, "json": schemafile.JSON, "protojson": protojson.Marshal,
		} {
			data, err := write(want)
			if err != nil {
				t.Fatal(err)
			}
			if got, err := Read(form, data); err != nil || !proto.Equal(got, want) {
				t.Errorf("%s as %s reads back as %v, %v", path, form, got, err)
			}
		}
	}
}

func TestDocumentedModelReads(t *testing.T) {
	page, err := os.ReadFile("../docs/reference/model.md")
	if err != nil {
		t.Fatal(err)
	}
	_, example, _ := bytes.Cut(page, []byte("```yaml"))
	example, _, _ = bytes.Cut(example, []byte("```"))
	if _, err := Read("model.md", example); err != nil {
		t.Error(err)
	}
}
