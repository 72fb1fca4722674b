import { spawnSync } from 'node:child_process';
import { join } from 'node:path';

const COMMANDS = ['quantize', 'validate', 'inspect', 'bench', 'ablate'];
/** Their keys come from the model, not from us. */
const OPEN = /\.(operators|shapes|weights)$/;

function fieldsOf(value, path) {
  if (Array.isArray(value)) return [`${path}: list`, ...value.flatMap((item) => fieldsOf(item, `${path}[]`))];
  // Whether it is null depends on a timing.
  if (path.endsWith('slowerBecause')) return [path];
  if (value === null || typeof value !== 'object') return [`${path}: ${value === null ? 'null' : typeof value}`];
  return Object.entries(value).flatMap(([key, item]) => fieldsOf(item, `${path}.${OPEN.test(path) ? '*' : key}`));
}

/** Every flag, choice and JSON field that a build's command line shows, one a line. */
export function surfaceOf(bin, fixtures, folder) {
  const run = (...args) => spawnSync(process.execPath, [bin, ...args], { encoding: 'utf8', cwd: folder }).stdout;
  const flags = COMMANDS.flatMap((command) =>
    run(command, '--help')
      .split(/\n(?= {2}-)/)
      .slice(1)
      .flatMap((entry) => {
        const [, names, takes, text] = /^ +((?:-\w, )?--[\w-]+)( <\S+>)?(.*)/.exec(entry.replace(/\n {4,}/g, ' '));
        const choices =
          takes === ' <name>' && names !== '--text-field'
            ? /: ([\w, -]+)/.exec(text)[1].trim().split(', ')
            : [takes ? 'VALUE' : ''];
        return choices.map((choice) => `${command} ${names} ${choice}`.trim());
      }),
  );
  const model = join(fixtures, 'fashion.onnx');
  const quick = ['--calib', join(fixtures, 'calib'), '--samples', '4', '--effort', 'fast', '--exclude-op', 'Gemm'];
  const runs = [
    ['quantize', model, ...quick, '-o', 'int8.onnx', '--min-sqnr', '1', '--min-agreement', '2'],
    ['validate', model, 'int8.onnx', '--data', join(fixtures, 'eval'), '--samples', '20', '--min-cosine', '0'],
    ['inspect', 'int8.onnx', '--profile'],
    ['bench', model, '--runs', '1', '--warmup', '0'],
    ['ablate', model, ...quick, '-o', '.'],
  ];
  const fields = runs.flatMap((args) => fieldsOf(JSON.parse(run(...args, '--json')), args[0]));
  return [...new Set([...flags, ...fields])];
}
