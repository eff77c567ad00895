package e2e

import (
	"archive/zip"
	"encoding/xml"
	"flag"
	"hash/crc32"
	"io"
	"io/fs"
	"strings"
	"testing"

	"github.com/davfs/davfs/internal/test/testserver"
)

var withLibreOffice = flag.Bool("libreoffice", false, "also test LibreOffice, which needs libreoffice-writer and python3-uno")

func TestLibreOfficeStoresInPlace(t *testing.T) {
	if !*withLibreOffice {
		t.Skip("slow; add -libreoffice")
	}
	writer := []editor{{
		name: "libreoffice", programs: []string{"soffice", "/usr/bin/python3"},
		script: `exec /usr/bin/python3 "$2/libreoffice.py" "$1"`,
		format: &documentFormat{extension: ".odt", encode: textToODT, decode: textOfODT},
	}}
	for _, kind := range testserver.Kinds() {
		t.Run(string(kind), func(t *testing.T) { editorsSave(t, testserver.Start(t, kind, testserver.Options{}), writer) })
	}
	t.Run("over-quota", func(t *testing.T) { editorsHitTheQuota(t, writer) })
	t.Run("locked", func(t *testing.T) { editorsHitALock(t, startEmbedded(t), writer) })
}

// textToODT makes a document with a paragraph for each line, and an empty one
// after a final newline.
func textToODT(t *testing.T, text string) string {
	t.Helper()
	const mediaType, odf = "application/vnd.oasis.opendocument.text", "urn:oasis:names:tc:opendocument:xmlns:"
	var odt strings.Builder
	archive := zip.NewWriter(&odt)
	for _, member := range [][2]string{
		{"mimetype", mediaType},
		{"META-INF/manifest.xml", `<manifest:manifest xmlns:manifest="` + odf + `manifest:1.0">` +
			`<manifest:file-entry manifest:full-path="/" manifest:media-type="` + mediaType + `"/>` +
			`<manifest:file-entry manifest:full-path="content.xml" manifest:media-type="text/xml"/></manifest:manifest>`},
		{"content.xml", `<office:document-content xmlns:office="` + odf + `office:1.0" xmlns:text="` + odf + `text:1.0">` +
			`<office:body><office:text><text:p>` + strings.ReplaceAll(text, "\n", "</text:p><text:p>") +
			`</text:p></office:text></office:body></office:document-content>`},
	} {
		// Stored raw, as LibreOffice wants each size ahead of the content.
		size := uint64(len(member[1]))
		w, err := archive.CreateRaw(&zip.FileHeader{
			Name: member[0], CRC32: crc32.ChecksumIEEE([]byte(member[1])), CompressedSize64: size, UncompressedSize64: size,
		})
		check(t, err)
		_, err = io.WriteString(w, member[1])
		check(t, err)
	}
	check(t, archive.Close())
	return odt.String()
}

func textOfODT(t *testing.T, odt string) string {
	t.Helper()
	archive, err := zip.NewReader(strings.NewReader(odt), int64(len(odt)))
	check(t, err)
	content, err := fs.ReadFile(archive, "content.xml")
	check(t, err)
	var document struct {
		Paragraphs []string `xml:"body>text>p"`
	}
	check(t, xml.Unmarshal(content, &document))
	return strings.Join(document.Paragraphs, "\n")
}
