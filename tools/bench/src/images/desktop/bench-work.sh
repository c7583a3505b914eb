#!/bin/sh
# Further work for the running Writer, which no boot does: a report with tables, lists and
# notes is opened and saved in several formats.
set -e
cd "$XDG_RUNTIME_DIR"
for part in $(seq 20); do
    echo "<h1>Part $part</h1><p>Some <b>bold</b> and <a href=#top>linked</a> text.</p>"
    echo '<table border=1><tr><td rowspan=2>a<td>1<tr><td>2</table><ol><li>One<li>Two</ol><hr>'
done >report.html
soffice --infilter='HTML (StarWriter)' --convert-to odt report.html
for format in docx doc rtf pdf; do
    soffice --convert-to $format report.odt
    test -s report.$format
done
soffice --convert-to txt report.docx
grep -q 'Part 20' report.txt
