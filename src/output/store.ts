import { existsSync } from 'node:fs';
import { dirname, join } from 'node:path';
import type { QuantizeOptions } from '../api/options.js';
import type { QuantizeResult } from '../api/results.js';
import { voiceConfigOf } from '../data/configs/find.js';
import type { Graph } from '../graph/graph.js';
import { contentsOf } from '../model/folder-contents.js';
import type { Model } from '../model/read-folder.js';
import type { ModelFile } from '../onnx/read.js';
import { KenosisError } from '../support/errors.js';
import { piecesOf } from '../support/files.js';
import type { Job } from '../support/job.js';
import { sum } from '../support/math.js';
import { configForClients, dataPathOf } from './client-config.js';
import { protectedBy } from './protect.js';
import { checkWritable, modelFiles, type OutputFile, packageModel, writeAll } from './write-files.js';
import { checkFolderWritable, writeFolder } from './write-folder.js';

/** A quantized model that is ready to be written, in the shape that its source had. */
export interface Storable {
  fields: Pick<QuantizeResult, 'source' | 'output' | 'folder' | 'model'>;
  /** `report` is the page, if one was asked for. */
  write(report: Uint8Array | undefined, job: Job): Promise<void>;
}

export function checkStorable(model: Model, options: QuantizeOptions): void {
  const { folder, name, parts } = model;
  const { output, report } = options;
  const sources = protectedBy([model], options);
  if (!folder) {
    checkWritable(
      [output, output && `${output}.data`, report, ...voiceFiles(parts[0], output).map(({ path }) => path)],
      sources,
    );
    return;
  }
  if (!output)
    throw new KenosisError('invalid-option', `${name} is a folder, so the result is one too. Give an output path.`);
  checkFolderWritable(output, name, report);
  checkWritable([report], sources);
}

/** A copy of the config that Piper looks for beside a voice. */
function voiceFiles({ path }: ModelFile, output: string | undefined): OutputFile[] {
  const config = path && voiceConfigOf(path);
  return output && config && existsSync(config) ? [{ path: voiceConfigOf(output), parts: piecesOf(config) }] : [];
}

/** `graphs` has one for each part of the source. */
export function storeLike(source: Model, graphs: readonly Graph[], options: QuantizeOptions): Storable {
  const { folder, main, bytes } = source;
  const { output, report, externalData } = options;
  const reportFiles = (page?: Uint8Array): OutputFile[] => (report && page ? [{ path: report, parts: [page] }] : []);
  if (!folder || !output) {
    const { files, bytes: written, model } = packageModel(graphs[0], output, externalData);
    return {
      fields: {
        source: { path: main.paths[0] ?? null, bytes },
        output: { path: output ?? null, bytes: written },
        ...(model && { model }),
      },
      write: (page, job) => writeAll([...files, ...voiceFiles(main, output), ...reportFiles(page)], job),
    };
  }
  const contents = contentsOf(folder, source);
  const models = contents.graphs.map((path, at) => modelFiles(graphs[at], path, externalData, dataPathOf(path)));
  const withData = contents.graphs.filter((_, at) => models[at].files.length > 1);
  const copies = contents.copied.map((path) => {
    const isClientConfig = path === 'config.json' && dirname(contents.graphs[0]) === 'onnx';
    const changed = isClientConfig ? configForClients(join(folder, path), withData) : undefined;
    return { path, parts: changed ? [changed] : piecesOf(join(folder, path)) };
  });
  return {
    fields: {
      source: { path: source.name, bytes },
      output: { path: output, bytes: sum(models.map((model) => model.bytes)) },
      folder: { graphs: contents.graphs, unquantized: contents.unquantized, leftOut: contents.leftOut },
    },
    async write(page, job) {
      await writeFolder(output, [...models.flatMap(({ files }) => files), ...copies], job);
      await writeAll(reportFiles(page), job);
    },
  };
}
