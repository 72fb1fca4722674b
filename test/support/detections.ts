/** Makes seeded detection data: noisy boxes for the mAP arithmetic, and a tiny detector with images that it gets right. */

import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import sharp from 'sharp';
import { model, random } from './build.js';

/** Returns images with objects, crowds, missed objects, duplicates and false detections, in three classes. */
export function noisyDetections(imageCount, seed = 1) {
  const { uniform, normal, int } = random(seed);
  const box = (size) => {
    const [left, top] = [uniform() / 2, uniform() / 2];
    return [left, top, left + size * (0.2 + uniform()), top + size * (0.2 + uniform())];
  };
  return Array.from({ length: imageCount }, (_, image) => {
    const truth = Array.from({ length: int(6) }, () => {
      const isCrowd = uniform() < 0.15;
      return { corners: box(isCrowd ? 0.5 : 0.25), label: int(3), isCrowd };
    });
    const near = truth.flatMap(({ corners, label }) =>
      Array.from({ length: int(3) }, () => ({
        corners: corners.map((v) => v + 0.01 * normal()),
        label,
        score: uniform(),
      })),
    );
    // The first image has more detections of each class than count.
    const stray = Array.from({ length: image ? int(8) : 400 }, () => ({
      corners: box(0.1),
      label: int(4),
      score: 0.6 * uniform(),
    }));
    return { truth, detections: [...near, ...stray].sort((a, b) => b.score - a.score) };
  });
}

const CELL = 16;

/** Returns a detector of red (class 0) and green (class 1) cells in a 4×4 grid, with YOLOv8's output layout. */
export function cellDetector() {
  return model(
    (net, x) => {
      const filters = [
        [2, -1, -1],
        [-1, 2, -1],
      ].flatMap((rgb) => rgb.flatMap((weight) => Array(CELL ** 2).fill((6 * weight) / CELL ** 2)));
      const logits = net.op('Conv', [x, net.floats(filters, [2, 3, CELL, CELL]), net.floats([-8, -8])], {
        strides: [CELL, CELL],
      });
      const scores = net.op('Reshape', [net.op('Sigmoid', logits), net.ints([1, 2, 16])]);
      const cells = [...Array(16).keys()];
      const centres = [(cell) => cell % 4, (cell) => cell >> 2].flatMap((index) =>
        cells.map((cell) => CELL * index(cell) + 8.01),
      );
      return net.op('Concat', [net.floats([...centres, ...Array(32).fill(CELL + 0.01)], [1, 4, 16]), scores], {
        axis: 1,
      });
    },
    { shape: [1, 3, 64, 64] },
  );
}

/** Writes 128×64 images with one coloured square each, their YOLO labels and a data.yaml. Returns the COCO annotations. */
export async function writeCellDataset(folder, count = 16) {
  for (const name of ['images', 'labels']) mkdirSync(join(folder, name, 'val'), { recursive: true });
  const coco = {
    images: [],
    annotations: [],
    categories: [
      { id: 3, name: 'red' },
      { id: 7, name: 'green' },
    ],
  };
  for (let id = 0; id < count; id++) {
    const [left, top, label] = [32 * (id % 4), 32 * ((id >> 2) % 2), (id >> 3) % 2];
    const fill = (width, height, background) => ({ create: { width, height, channels: 3, background } });
    await sharp(fill(128, 64, `rgb(${id}, ${id}, ${id})`))
      .composite([{ input: fill(32, 32, ['#f00', '#0f0'][label]), left, top }])
      .toFile(join(folder, 'images', 'val', `${id}.png`));
    writeFileSync(
      join(folder, 'labels', 'val', `${id}.txt`),
      `${label} ${(left + 16) / 128} ${(top + 16) / 64} 0.25 0.5\n`,
    );
    coco.images.push({ id, file_name: `${id}.png`, width: 128, height: 64 });
    coco.annotations.push({ image_id: id, category_id: coco.categories[label].id, bbox: [left, top, 32, 32] });
  }
  writeFileSync(join(folder, 'data.yaml'), 'train: images/train\nval: images/val\nnames: [red, green]\n');
  return coco;
}
