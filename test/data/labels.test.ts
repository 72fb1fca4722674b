import { cpSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { Job } from '../../src/common/job.js';
import { loadClassNames } from '../../src/data/labels/class-names.js';
import { inferLabelsFromFolders, readLabelsFromFile } from '../../src/data/labels/labels.js';
import { quantize, validate } from '../../src/index.js';
import { Graph } from '../../src/ir/graph/graph.js';
import { FASHION, fixture, scratch } from '../support/run.js';

function saved(name, contents) {
  const path = join(scratch(), name);
  writeFileSync(path, contents);
  return path;
}

const SAMPLES = ['data/café 1.jpg', 'data/sub/b.jpg'];
const CLASSES = Array.from(
  { length: 20 },
  (_, i) => ({ 3: 'n01440764 tench, Tinca tinca', 14: 'n01443537 gold fish' })[i] ?? `c${i}`,
);
const read = (contents, classes = undefined) =>
  readLabelsFromFile(saved('labels.txt', contents), SAMPLES, classes).map((labels) =>
    SAMPLES.map((sample) => labels.get(sample)),
  );

const PLAIN = 'café 1.jpg 3\nb.jpg 14\n';

test.each([
  ['plain', PLAIN],
  ['a byte-order mark and CRLF', `\ufeff${PLAIN.replaceAll('\n', '\r\n')}`],
  ['old Mac line ends', PLAIN.replaceAll('\n', '\r')],
  ['UTF-16', Buffer.from(`\ufeff${PLAIN}`, 'utf16le')],
  ['big-endian UTF-16 with no mark', Buffer.from(PLAIN, 'utf16le').swap16()],
  ['Windows-1252', Buffer.from(PLAIN, 'latin1')],
  ['decomposed accents', PLAIN.normalize('NFD')],
  ['a CSV with a header', 'file,label\n"café 1.jpg","3"\nb.jpg,14,,\n,,\n'],
  ['semicolons and decimals', 'sep=;\ncafé 1.jpg;3,0\nb.jpg;14,0'],
  ['whole lines in quotes', '"café 1.jpg 3"\n"b.jpg 14"'],
  ['tabs, comments and blanks', '# labels\n\n  café 1.jpg\t3 \nb.jpg\t\t14'],
  ['Windows paths, and no extension', 'café 1 3\n.\\sub\\b.jpg 14'],
  ['a column of row numbers', ',filename,label\n0,café 1.jpg,3\n1,b.jpg,14'],
  ['more columns, in any order', 'Title\nclass_id,image,split,width\n3,café 1.jpg,val,256\n14,b.jpg,val,256'],
  ['a no-break space, and a spreadsheet error', '#N/A,café\u00a01.jpg,3\n1,b.jpg,14'],
  ['class names', 'café 1.jpg,"tinca tinca"\nb.jpg,Gold_Fish'],
  [
    "ImageNet's own table",
    'ImageId,PredictionString\ncafé 1,n01440764 85 1 499 272\nb,n01443537 131 0 499 254 n01443537 1 2 3 4',
  ],
])('%s', (_, contents) => expect(read(contents, CLASSES)).toEqual([[3, 14]]));

test.each([
  ['a name that no class has', 'b.jpg cat\ncafé 1.jpg 3', /line 1 gives "b.jpg" the class "cat".*--classes/],
  ['names, and not the row numbers beside them', '0,b.jpg,cat\n1,café 1.jpg,dog', /the class "cat"/],
  ['a negative class', 'café 1.jpg 3\nb.jpg -1', /line 2/],
  ['a fraction', 'café 1.jpg 3\nb.jpg 1.5', /line 2/],
  ['two numbers', 'café 1.jpg 3\nb.jpg,1,5', /line 2/],
  ['two classes for one file', 'b.jpg 1\nb.jpg 2', /line 2 gives "b.jpg" a second class/],
  ['nothing', '\n', /none of the samples/],
])('refuses %s', (_, contents, message) => expect(() => read(contents)).toThrow(message));

test.each([
  ['classes.txt', 'cat\nbig dog\n'],
  ['classes.csv', 'id,name\n1,"big dog"\n0,cat\n'],
  ['classes.json', '{"id2label": {"0": "cat", "1": "big dog"}}'],
  ['index.json', '{"cat": 0, "big dog": 1}'],
  ['data.yaml', 'names: [cat, big dog]'],
])('class names come from %s', (name, contents) =>
  expect(loadClassNames({ graph: new Graph(13) }, saved(name, contents), new Job())).toEqual(['cat', 'big dog']),
);

test("class names come from a model's metadata, as Python prints them", () => {
  const graph = new Graph(13);
  graph.metadata.set('names', `{0: 'cat', 1: "jack-o'-lantern", 2: 'a \\'b\\' "c"'}`);
  expect(loadClassNames({ graph }, undefined, new Job())).toEqual(['cat', "jack-o'-lantern", `a 'b' "c"`]);
});

test('class folders go by their names, their numbers or their order', () => {
  const job = new Job();
  const read = (names, classCount, classNames = undefined) =>
    inferLabelsFromFolders(
      names.map((name) => `data/${name}/x.png`),
      { folder: 'data', classCount, classNames, job },
    ).map((labels) => [...labels.values()])[0];
  expect(read(['dog', 'cat'], 2)).toEqual([1, 0]);
  expect(read(['10', '2'], 20)).toEqual([10, 2]);
  expect(read(['n01443537', 'n01440764'], 20, CLASSES)).toEqual([14, 3]);
  expect(job.warnings).toEqual([]);
  expect(read(['dog', 'cat'], 1000)).toBeUndefined();
  expect(job.warnings).toEqual([expect.stringMatching(/2 subfolders.*--classes/)]);
});

describe("FP32's predictions show how the labels are numbered", () => {
  const folders = readdirSync(fixture('eval'));
  const rows = folders.flatMap((folder, label) =>
    readdirSync(fixture('eval', folder))
      .slice(0, 3)
      .map((name) => ({ path: join(folder, name), label })),
  );
  const quantized = quantize(FASHION, { precision: 'weights' });
  const accuracyWith = async (line, kept = rows) =>
    validate(FASHION, (await quantized).model, {
      data: kept.map(({ path }) => fixture('eval', path)),
      labels: saved('labels.csv', kept.map(line).join('\n')),
    });

  test.each([
    ['from 0', ({ path, label }) => `${path},${label}`, 0, []],
    ['from 1', ({ path, label }) => `${path},${label + 1}`, -1, [expect.stringMatching(/count from 1/)]],
    ['beside other numbers, with no header', ({ path, label }, row) => `${row % 10},${path},${label},7`, 0, []],
  ])('%s', async (_, line, labelOffset, warnings) => {
    const result = await accuracyWith(line);
    expect(result).toMatchObject({ accuracy: { labelOffset, samples: 30 }, warnings });
    expect(result.accuracy.fp32).toBeGreaterThan(70);
  });

  test('in folders that lack the first class', async () => {
    const data = scratch();
    for (const folder of folders.slice(1)) cpSync(fixture('eval', folder), join(data, folder), { recursive: true });
    const { accuracy, warnings } = await validate(FASHION, (await quantized).model, { data, samples: 30 });
    expect([accuracy.labelOffset, accuracy.fp32 > 70, warnings]).toEqual([
      1,
      true,
      [expect.stringMatching(/background/)],
    ]);
  });

  test('or that they are of another order', async () =>
    expect((await accuracyWith(({ path, label }) => `${path},${(label + 5) % 10}`)).warnings).toEqual([
      expect.stringMatching(/FP32 itself gets only/),
    ]));
});
