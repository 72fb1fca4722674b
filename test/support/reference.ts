/** Generates the reference pages and the config's JSON Schema from the code. `npm run docs` writes them. */

import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { globSync } from 'tinyglobby';
import { z } from 'zod';
import { describeMachine, formatTables } from '../../bench/tables.js';
import { OPTION_RULES } from '../../src/common/api/check-options.js';
import { listOptionNames } from '../../src/pipeline/flags.js';
import { cli, ROOT } from './run.js';
import { formatSchemeTable } from './scheme-table.js';

const readSource = (path) => readFileSync(join(ROOT, 'src', path), 'utf8');
const toText = (comment) =>
  comment
    .replace(/^\s*\* ?/gm, '')
    .replace(/\s+/g, ' ')
    .trim();

/** The commands that take `--config`. */
const CONFIG_COMMANDS = ['quantize', 'validate', 'ablate'];

/** Lists the keys that a config may have, each with its commands and the distinct doc comments of its option. */
export function listConfigKeys() {
  const source = readSource('common/api/options.ts');
  const interfaces = source
    .split(/^export interface /m)
    .filter((text) => /^(Preprocessing|Data|Accuracy|Quantization|Quantize|Validate)Options\b/.test(text));
  const fields = interfaces.flatMap((text) => [...text.matchAll(/^ {2}\/\*\*((?:(?!\*\/).)*)\*\/\n {2}(\w+)\??:/gms)]);
  const names = new Set(
    CONFIG_COMMANDS.flatMap(listOptionNames).filter((name) => name in OPTION_RULES && name !== 'config'),
  );
  return [...names].sort().map((name) => {
    const comments = fields.filter((field) => field[2] === name).map(([, comment]) => toText(comment));
    return {
      name,
      commands: CONFIG_COMMANDS.filter((command) => listOptionNames(command).includes(name)),
      description: [...new Set(comments)].join(' For `validate`: '),
    };
  });
}

/** Returns the JSON Schema of a YAML or JSON config. */
export function formatConfigSchema() {
  const properties = listConfigKeys()
    .filter(({ name }) => OPTION_RULES[name].schema)
    .map(({ name, description }) => [name, OPTION_RULES[name].schema.describe(description).optional()]);
  const config = z.strictObject({ $schema: z.string().optional(), ...Object.fromEntries(properties) });
  return `${JSON.stringify(z.toJSONSchema(config.meta({ title: 'Kenosis config' }), { target: 'draft-7' }), null, 2)}\n`;
}

const toCode = (name) => `\`${name}\``;
const formatTable = (header, rows) =>
  [header, header.map(() => '---'), ...rows]
    .map((cells) => `| ${cells.map((cell) => cell.replaceAll('|', '\\|')).join(' | ')} |`)
    .join('\n');
const listCommands = () => [...cli(['--help']).stdout.matchAll(/^ {2}(\w+) \[options\]/gm)].map(([, name]) => name);

const formatHelp = () =>
  listCommands()
    .map((name) => `### kenosis ${name}\n\n\`\`\`text\n${cli([name, '--help']).stdout}\`\`\``)
    .join('\n\n');

function formatConfigKeys() {
  const rows = listConfigKeys().map(({ name, commands, description }) => [
    toCode(name),
    commands.length === CONFIG_COMMANDS.length ? 'All three' : commands.join(', '),
    description,
  ]);
  return formatTable(['Key', 'Commands', 'Meaning'], rows);
}

/** Formats each public function's signature and doc comment. */
function formatFunctions() {
  const sections = listCommands().map((name) => {
    const source = readSource(`pipeline/commands/${name}.ts`);
    const [, comment, signature] =
      /\/\*\*\n((?: \*(?: .*)?\n)+) \*\/\nexport async function (\w+\([\s\S]*?\): Promise<\w+>)/.exec(source);
    const [description, ...tags] = comment.replace(/^ \* ?/gm, '').split(/^@/m);
    const labels = { param: '', returns: '**Returns:** ', throws: '**Throws:** ' };
    const items = tags
      .filter((tag) => !tag.startsWith('example'))
      .map((tag) => {
        const [, kind, text] = /^(\w+) (.*)/s.exec(tag.trimEnd());
        return `- ${labels[kind]}${kind === 'param' ? text.replace(/^\w+/, '`$&`:') : text.replace(/^\{(\w+)\}/, '`$1`.')}`;
      });
    const oneLine = signature
      .replace(/\(\s+/, '(')
      .replace(/,\s+\)/, ')')
      .replace(/\s+/g, ' ');
    return `### ${name}\n\n\`\`\`ts\n${oneLine}\n\`\`\`\n\n${description.trim()}\n\n${items.join('\n')}`;
  });
  return sections.join('\n\n');
}

/** Lists each exported type with the first sentence of its doc comment. */
function formatTypes() {
  const exports = [
    ...readSource('index.ts').matchAll(/^export (?:type )?(\*|\{[^}]*\}) from '\.\/(common\/.*)\.js'/gm),
  ];
  const rows = exports.flatMap(([, names, path]) =>
    [...readSource(`${path}.ts`).matchAll(/^\/\*\*((?:(?!\*\/).)*)\*\/\nexport (?:interface|type|class) (\w+)/gms)]
      .filter(([, , name]) => names === '*' || names.match(/\w+/g).includes(name))
      .map(([, comment, name]) => [toCode(name), toText(comment).split(/(?<=\.) (?=[A-Z`])/)[0]]),
  );
  return formatTable(
    ['Type', 'What it is'],
    rows.sort(([a], [b]) => (a < b ? -1 : 1)),
  );
}

const readResults = () => JSON.parse(readFileSync(join(ROOT, 'docs', 'explanation', 'results.json'), 'utf8'));

const HEADLINE_MODELS = {
  resnet50: 'ResNet-50',
  mobilenetv2: 'MobileNetV2',
  mobilenetv3: 'MobileNetV3',
  'efficientnet-b0': 'EfficientNet-B0',
  'convnext-tiny': 'ConvNeXt-Tiny',
  yolov8n: 'YOLOv8n',
  minilm: 'all-MiniLM-L6-v2',
};

/** Formats the README's table: Kenosis beside the most accurate setting of ONNX Runtime's quantizer. */
function formatHeadline() {
  const rows = readResults()
    .models.filter(({ name }) => name in HEADLINE_MODELS)
    .map(({ name, tools }) => {
      const [peer] = tools
        .filter(({ tool }) => tool.startsWith('ort'))
        .sort((a, b) => b.fidelity.answers.agreement - a.fidelity.answers.agreement);
      const both = [tools[0], peer];
      return [
        HEADLINE_MODELS[name],
        ...both.map(({ fidelity }) => `${fidelity.answers.agreement.toFixed(1)}%`),
        ...both.map(({ speedup }) => `${speedup.toFixed(2)}×`),
      ];
    });
  return formatTable(['Model', 'Agreement: Kenosis', 'Agreement: ORT', 'Speed-up: Kenosis', 'Speed-up: ORT'], rows);
}

const GENERATORS = {
  help: formatHelp,
  'config keys': formatConfigKeys,
  functions: formatFunctions,
  types: formatTypes,
  schemes: formatSchemeTable,
  machine: () => describeMachine(readResults()),
  results: () => formatTables(readResults()),
  headline: formatHeadline,
};

/** Returns a page with each region from `<!-- generated: NAME -->` to `<!-- end -->` generated again. */
export const regenerate = (page) =>
  page.replace(
    /(<!-- generated: ([\w ]+) -->\n).*?(<!-- end -->)/gs,
    (_, start, name, end) => `${start}\n${GENERATORS[name]()}\n\n${end}`,
  );

/** Lists the Markdown pages of the README and the docs, from the repository's root. */
export const listPages = () => [
  'README.md',
  'CONTRIBUTING.md',
  'CHANGELOG.md',
  ...globSync('docs/**/*.md', { cwd: ROOT }).sort(),
];
