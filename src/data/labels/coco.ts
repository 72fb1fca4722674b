/** Reads ground-truth boxes from a COCO annotation file, as https://cocodataset.org/#format-data specifies it. */

import { basename } from 'node:path';
import { z } from 'zod';
import { describeError, KenosisError } from '../../common/errors.js';
import { readJson } from '../../common/json.js';
import type { BoxLabels, LabelledBox } from './box-labels.js';
import { matchToSamples } from './sample-lookup.js';

const ID = z.union([z.number(), z.string()]).transform(String);

const COCO_FILE = z.object({
  images: z.array(
    z.object({
      id: ID,
      file_name: z.string(),
      width: z.coerce.number().positive(),
      height: z.coerce.number().positive(),
    }),
  ),
  annotations: z.array(
    z.object({
      image_id: ID,
      category_id: z.coerce.number().int(),
      /** Left, top, width and height, in pixels. */
      bbox: z.array(z.coerce.number()).length(4),
      iscrowd: z.coerce.number().optional(),
    }),
  ),
  categories: z.array(z.object({ id: z.coerce.number().int(), name: z.coerce.string().optional() })),
});

function readCocoFile(path: string): z.infer<typeof COCO_FILE> {
  try {
    return COCO_FILE.parse(readJson(path));
  } catch (error) {
    if (error instanceof KenosisError) throw error;
    const problem =
      error instanceof z.ZodError
        ? `"${error.issues[0].path.join('.')}" is missing or has a bad value`
        : `it is not valid JSON (${describeError(error)})`;
    throw new KenosisError(
      'invalid-data',
      `Cannot use ${path}: ${problem}. Give COCO annotations, with "images", "annotations" and "categories".`,
      error,
    );
  }
}

/**
 * Reads the boxes of the samples that a COCO file lists.
 *
 * @throws KenosisError `invalid-data` if it is not a COCO file, or lists none of the samples.
 */
export function readCocoLabels(path: string, samples: readonly string[]): BoxLabels {
  const { images, annotations, categories } = readCocoFile(path);
  const imagesById = new Map(images.map((image) => [image.id, { ...image, boxes: [] as LabelledBox[] }]));
  for (const { image_id: imageId, category_id: categoryId, bbox, iscrowd } of annotations) {
    const image = imagesById.get(imageId);
    if (!image) continue;
    const [left, top, width, height] = bbox;
    const corners = [
      left / image.width,
      top / image.height,
      (left + width) / image.width,
      (top + height) / image.height,
    ];
    image.boxes.push({ corners, categoryId, isCrowd: Boolean(iscrowd) });
  }

  const entries = [...imagesById.values()].map(({ file_name: name, boxes }) => ({ name, value: boxes }));
  const boxesBySample = matchToSamples(entries, samples);
  if (!boxesBySample.size)
    throw new KenosisError(
      'invalid-data',
      `${path} lists none of the samples, such as ${basename(samples[0])}. Give the annotations of these images.`,
    );
  return { boxesBySample, categories: categories.toSorted((a, b) => a.id - b.id) };
}
