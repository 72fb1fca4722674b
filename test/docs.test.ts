import { spawnSync } from 'node:child_process';
import { cpSync, existsSync, readdirSync, readFileSync, symlinkSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { cli, ROOT, scratch } from './support/run.js';

const read = (path) => readFileSync(join(ROOT, path), 'utf8');
const blocks = (text, language) =>
  [...text.matchAll(new RegExp(`^\`\`\`${language}\\n(.*?)^\`\`\`$`, 'gms'))].map(([, body]) => body);

test('the flag reference is the text of --help, and each command has an example', () => {
  const commands = [...cli(['--help']).stdout.matchAll(/^ {2}(\w+) \[options\]/gm)].map(([, name]) => name);
  const help = commands.map((name) => cli([name, '--help']).stdout);
  expect(blocks(read('docs/flags.md'), 'text')).toEqual(help);
  for (const [index, name] of commands.entries())
    expect(help[index]).toMatch(new RegExp(`Examples?:\\n  kenosis ${name} `));
});

test("the README's commands run, and the first prints the fields that it shows", () => {
  const folder = scratch();
  cpSync(join(ROOT, 'fixtures'), join(folder, 'fixtures'), { recursive: true });
  symlinkSync(join(ROOT, 'bin'), join(folder, 'bin'));
  // The install and test lines are what CI itself runs.
  const commands = blocks(read('README.md'), 'sh').flatMap((block) => block.match(/node bin\/kenosis\.js .*/g) ?? []);
  const runs = commands.map((command) => spawnSync('sh', ['-c', command], { cwd: folder, encoding: 'utf8' }));
  expect(runs.map(({ status, stderr }) => [status, stderr])).toEqual(Array(5).fill([0, '']));
  const labels = (text) => text.match(/^[A-Z]\w+/gm);
  expect(labels(runs[0].stdout)).toEqual(labels(blocks(read('README.md'), 'text')[0]));
});

test('every link between pages leads somewhere', () => {
  const pages = [
    'README.md',
    ...readdirSync(join(ROOT, 'docs'))
      .filter((name) => name.endsWith('.md'))
      .map((name) => `docs/${name}`),
  ];
  const targets = pages.flatMap((page) =>
    [...read(page).matchAll(/\]\((?!https?:)([^)#]+)/g)].map(([, link]) => join(ROOT, dirname(page), link)),
  );
  expect(targets.length).toBeGreaterThan(10);
  expect(targets.filter((target) => !existsSync(target))).toEqual([]);
});
