// Package schemafile reads and writes protobuf messages as the YAML and JSON that people type.
// It works by reflection, so a new field or message needs no change here.
//
// [Decode] and [ReadFile] list every mistake in a file at once. They take a check: a function
// that looks at the decoded message and notes what is wrong, and at which [Path], in [Mistakes].
// Its findings join the decoder's own, with file and line attached:
//
//	site := new(sluicev1.Site)
//	err := schemafile.ReadFile(path, site, func(m *schemafile.Mistakes) {
//		if site.GetName() == "" {
//			m.Addf(schemafile.Root().Field("name"), "a site needs a name")
//		}
//	})
//
// [Check] runs the same function on a message that came from no file.
//
// Two conventions stand in for schema annotations, which would need a registered extension:
//
//   - A double, or a list or map of doubles, is a time in seconds if the last word of its name
//     is in timeWords (think_time, latency, mtbf). Only times take a unit.
//   - A message whose one field is a map named "seconds" exists because protobuf has no maps of
//     maps. It is written as that map.
package schemafile
